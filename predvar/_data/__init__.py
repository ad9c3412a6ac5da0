"""The data as every later layer sees it, and the checked settings. Start with `rows`.

=================  ======================================================================
The rows
rows               `Rows`, the one input type.
spans              Arithmetic on spans, the stretches of consecutive rows.
subseries          The rows Y[i::lag], for a model whose lags are `lag` rows apart.
time_grid          The rows with their jumps in time filled with NaN.
empty_channels     Channels that have no value at all.
-----------------  ----------------------------------------------------------------------
Where they lie
arrays             Small blocks of any array, and the search for a bad cell.
stored             Arrays on disk, decoded as they are read.
chunks             Passes over whole rows that are on disk or in Dask.
blocks             Passes over rectangles of the data, for data with very many channels.
graphs             The Dask graph that both kinds of pass build.
field_cells        The cells of a gridded field as a table, and back.
-----------------  ----------------------------------------------------------------------
Their labels
labels             `Labels`, the interface that the adapters in `_frames` implement.
channel_names      How channels are named, matched and listed in messages.
field_grid         The grid of a field, which stands in for names.
-----------------  ----------------------------------------------------------------------
Checks
settings           An estimator's arguments.
matrices           The matrices that free functions take.
row_counts         Too few windows, or many lost to gaps.
suspects           Trends, row counters, sentinels, spikes and filtered data.
time_steps         Rows whose time step is not that of the fit.
=================  ======================================================================
"""
