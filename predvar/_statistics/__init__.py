"""The statistics that a fit is solved from: lagged moments, or products with the data.

A *window* is a row together with the `order` rows before it. A *span* or *segment* is a stretch of
rows without a gap, and no window crosses from one to another. A row's *age* is the number of rows
after it. Z is the standardised data, with a row for each time and a column for each channel.

What a fit talks to
    space               `Space` computes each statistic on demand, and keeps it.
    shape               The sizes of a problem, and what its statistics cost.

Moments, for data with many more rows than channels
    moments             `Moments`: weighted lagged sums, which can be added and scaled.
    sums                The moments of `Rows`, at one order or at all orders up to one.
    forgetting          The same, with weights that halve every `half_life` rows.
    stream              The moments of a series that arrives in chunks.
    interleaved_stream  The same, at a lag above 1.
    sliding             The moments of a rolling window.

Products with the data, for data with many channels
    layout              Which rows are read, and how much each one counts.
    products            Z W, Z'U and Z Z'U, for rows in memory, in a file or in Dask.
    block_products      The share of those products that one block of the data contributes.
    product_passes      The solver's two passes over the data, made of those products.
    projections         Covariances of a few projections, by the core's own passes.
    gram                The channels' correlation matrix, in float32 where that is safe.
    noise               Each channel's own noise, which is the default target of shrinkage.
    principal_axes      Randomised subspace iteration.
    sketch              The data along its leading principal axes.
    coordinates         Directions written as weights of the channels, or of the rows.

Subsets of the rows
    folds               Blocked cross-validation.
    resampling          The moving-block bootstrap.
"""
