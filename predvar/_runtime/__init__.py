"""What every other layer needs. Nothing here knows about data or models.

=========  ==========================================================================
arguments  Checks of plain arguments: counts, choices, shares and seeds.
errors     The public warnings and exceptions, and `warn`.
warnings   A subclass of warning for each cause.
machine    The cores and the memory that this process may use.
memory     Sizes of buffers, and the refusal of a task that would not fit in memory.
blas       The context that keeps BLAS single-threaded while predvar works.
threads    predvar's own threads: how many a task gets, and a parallel map.
progress   Progress reports, and the bar that shows them.
numerics   Numerical floors, and arithmetic on the scales of channels.
=========  ==========================================================================
"""
