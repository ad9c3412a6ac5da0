"""Read whatever the caller passes into `Rows`, and give results the caller's kind of container.

Start with `reading`. To support another frame library, subclass `FrameLabels` and choose it in
`adapters`.

=================  ======================================================================
The way in
reading            `read_rows`, `read_table` and `read_row`.
plain_arrays       Lists and other array-likes, and the checks of a table's shape.
cells              Cells of text or objects become numbers, or are refused by name.
adapters           Which adapter reads which kind of frame.
-----------------  ----------------------------------------------------------------------
Adapters
frame_labels       What all of them share: which rows are data, and in which order.
pandas_index       Rows that have a pandas index, as those of pandas and xarray do.
pandas_frames      pandas frames.
narwhals_frames    polars frames, PyArrow tables and others, through narwhals.
xarray_frames      Two-dimensional DataArrays, and Datasets of series.
xarray_fields      DataArrays on a grid, whose cells are the channels.
xarray_grids       Describing and matching the grid of such a field.
xarray_time        Which dimension of a DataArray is time.
channel_tables     Labels for a result that has a row for each channel.
-----------------  ----------------------------------------------------------------------
Time
column_roles       Which column is the time axis.
text_dates         Dates that are written as text.
split_times        A date and a time of day in separate columns.
time_axis          The order, the step and the jumps of a time axis.
time_scales        The ways to count time: by a clock, in business days, in months.
calendars          The calendars of climate models (cftime).
-----------------  ----------------------------------------------------------------------
Errors
misreads           Why a refused frame looks as it does: a separator, a title, units.
long_frames        The same, for a frame that needs a pivot.
=================  ======================================================================
"""
