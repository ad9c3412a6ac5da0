"""Measures of spikes and of low-pass filtering, which both mislead a fit.

Both affect a whole table, so a few of its channels are enough to show them.
`predvar._data.suspects` turns the measures into warnings.
"""

from libc.math cimport fabs, isnan, sqrt

from predvar._core.series cimport Series, cell, cells
from predvar._core.workspace cimport Matrix, Workspace

# A spike lies this many standard deviations from the mean, although spikes inflate that unit.
cdef double SPIKE_DEVIATIONS = 5
# Its two neighbours lie within this many, which tells a spike from an excursion.
cdef double CALM_DEVIATIONS = 2
# The neighbours are this many rows away, so that a burst of three rows counts as spikes.
cdef Py_ssize_t NEIGHBOUR_ROWS = 3
# This many rows measure an autocorrelation to 0.05 or better.
cdef Py_ssize_t FILTER_ROWS = 300
# With fewer rows than this, chance would pass for spikes or for a filter.
cdef Py_ssize_t MIN_ROWS = 100
# Standardised differences with a mean square below this are only rounding error.
cdef double ROUNDING_SQUARE = 1e-20
# A quarter of the channels are read, but at least this many, so that one cannot set the median,
cdef Py_ssize_t MIN_CHANNELS = 3
# and at most this many, which bounds the cost.
cdef Py_ssize_t MAX_CHANNELS = 9


def habits(values, const double[:] mean, const double[:] scale):
    """Return three lists, with a figure for each of some evenly spaced channels that vary.

    The first is the share of the variance that lies in lone spikes. The others are the lag-1
    autocorrelations of the second and the fourth differences.
    """
    cdef Py_ssize_t n = len(values)
    cdef Py_ssize_t p = len(mean)
    cdef Py_ssize_t index, channel, t
    cdef Py_ssize_t wanted = max(MIN_CHANNELS, min(p // 4, MAX_CHANNELS))
    cdef Py_ssize_t count = min(p, wanted | 1)  # An odd count has a median.
    cdef list shares = []
    cdef list second = []
    cdef list fourth = []
    if n < MIN_ROWS:
        return shares, second, fourth
    cdef Series series = Series([values], 0, n)  # one tile of all the rows
    cdef Workspace work = Workspace()
    cdef Matrix column
    cdef cells source = series.tiles[0].source
    if series.n_channels != p or len(scale) != p:
        raise ValueError("The mean and the scale do not match the values.")
    work.new(&column, 1, min(n, FILTER_ROWS))
    for index in range(count):
        channel = (2 * index + 1) * p // (2 * count)
        if not scale[channel] > 0:
            continue
        shares.append(spike_share(source, channel, n, mean[channel], scale[channel]))
        for t in range(column.columns):
            column.data[t] = (cell(&source, t, channel) - mean[channel]) / scale[channel]
        # Each call differences the column twice, in place.
        second.append(autocorrelation_of_differences(column.data, column.columns))
        fourth.append(autocorrelation_of_differences(column.data, column.columns - 2))
    return shares, second, fourth


cdef double spike_share(
    cells source, Py_ssize_t channel, Py_ssize_t n, double mean, double scale
) noexcept nogil:
    """Return the share of a channel's variance that lies in lone spikes."""
    cdef Py_ssize_t t
    cdef double deviation, before, after
    cdef double least_spike = SPIKE_DEVIATIONS * scale
    cdef double total = 0
    for t in range(NEIGHBOUR_ROWS, n - NEIGHBOUR_ROWS):
        deviation = fabs(cell(&source, t, channel) - mean)
        if deviation > least_spike:
            before = fabs(cell(&source, t - NEIGHBOUR_ROWS, channel) - mean)
            after = fabs(cell(&source, t + NEIGHBOUR_ROWS, channel) - mean)
            if before < CALM_DEVIATIONS * scale and after < CALM_DEVIATIONS * scale:
                total += (deviation / scale) ** 2
    return total / n


cdef double autocorrelation_of_differences(double* z, Py_ssize_t n) noexcept nogil:
    """Replace z[:n - 2] by the second differences of z, and return their lag-1 autocorrelation.

    A NaN is left out of the sums.
    """
    cdef Py_ssize_t t
    cdef double products = 0
    cdef double earlier = 0
    cdef double later = 0
    cdef double product
    for t in range(n - 2):
        z[t] = z[t] - 2 * z[t + 1] + z[t + 2]
    for t in range(n - 3):
        product = z[t] * z[t + 1]
        if not isnan(product):
            products += product
            earlier += z[t] * z[t]
            later += z[t + 1] * z[t + 1]
    if min(earlier, later) > ROUNDING_SQUARE * n:
        return products / sqrt(earlier * later)
    # Differences that are only rounding, as of a straight line, are no sign of a filter.
    return -1
