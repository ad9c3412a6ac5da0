"""A whole fit, from rows without gaps to the frozen model.

`fitting.fit_space` runs these steps in order:

1. If the number of latent variables or the order was left open, `sizes/` chooses it.
2. `plan.py` decides how the fit will run, from the shape of the data and without reading it.
3. If there are few rows for the channels, `shrinkage.py` chooses how much white noise to add to
   them. It compares shrinkages on held-out blocks of time, with the tools of `validation.py`.
4. `problem.py` solves for the latent variables. It whitens the channels exactly, or, where they
   are too many for that, leaves the work to `growth.py`.
5. `assembly.py` turns the solution into a `Model` in the units of the channels.

`refit.py` repeats a finished fit on a fold or a resample, and keeps the choices that it made.

These words recur:

window
    A row together with the `order` rows before it. A fit has N windows of p channels, and l latent
    variables.
wide
    Having so few windows a channel (`Shape.is_wide`) that a fit without shrinkage overfits.
space
    The coordinates that a fit works in, and their statistics. The *root* space is the channels. A
    *reduced* space replaces them by fewer scores.
sketch
    The data along a few dozen leading principal axes. Its *edge* is the variance along the last of
    them, and so about the largest variance that it leaves out.
closed form
    The canonical analysis of Box and Tiao (1977). One eigenproblem ranks all directions by how
    well the past predicts them. It starts the solver, and is a cheap stand-in for a whole fit.
"""
