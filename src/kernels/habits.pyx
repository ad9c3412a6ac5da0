"""Two habits of a whole table that mislead a fit, read from a few of its channels."""

from libc.math cimport fabs, sqrt

from predvar._core.series cimport Series, cell, cells
from predvar._core.workspace cimport Matrix, Workspace

cdef double SPIKE = 5  # standard deviations, which the spikes themselves have inflated
cdef double CALM = 2  # the same, within which a spike's neighbours lie
cdef Py_ssize_t NEIGHBOUR = 3  # rows away, so that a burst of three counts as spikes
cdef Py_ssize_t FILTER_ROWS = 300  # which measure an autocorrelation to 0.05 or better
cdef Py_ssize_t FEWEST_ROWS = 100  # with fewer, chance would pass for either habit


def habits(values, const double[:] mean, const double[:] scale):
    """Return three lists, with a figure for each of some evenly spaced channels that vary.

    The first is the share of the variance that lies in lone spikes. The others are the lag-1
    autocorrelations of the second and the fourth differences.
    """
    cdef Py_ssize_t index, channel, t, n = len(values), p = len(mean)
    cdef Py_ssize_t count = min(p, max(3, min(p // 4, 9)) | 1)
    cdef list shares = [], second = [], fourth = []
    if n < FEWEST_ROWS:
        return shares, second, fourth
    cdef Series series = Series([values], 0, n)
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
        second.append(autocorrelation_of_differences(column.data, column.columns))
        fourth.append(autocorrelation_of_differences(column.data, column.columns - 2))
    return shares, second, fourth


cdef double spike_share(
    cells source, Py_ssize_t channel, Py_ssize_t n, double mean, double scale
) noexcept nogil:
    cdef Py_ssize_t t
    cdef double deviation, before, after
    cdef double least_spike = SPIKE * scale
    cdef double total = 0
    for t in range(NEIGHBOUR, n - NEIGHBOUR):
        deviation = fabs(cell(&source, t, channel) - mean)
        if deviation > least_spike:
            before = fabs(cell(&source, t - NEIGHBOUR, channel) - mean)
            after = fabs(cell(&source, t + NEIGHBOUR, channel) - mean)
            if before < CALM * scale and after < CALM * scale:
                total += (deviation / scale) ** 2
    return total / n


cdef double autocorrelation_of_differences(double* z, Py_ssize_t n) noexcept nogil:
    """Replace the first n - 2 values by their second differences. NaN is left out of the sums."""
    cdef Py_ssize_t t
    cdef double product, products = 0, earlier = 0, later = 0
    for t in range(n - 2):
        z[t] = z[t] - 2 * z[t + 1] + z[t + 2]
    for t in range(n - 3):
        product = z[t] * z[t + 1]
        if product == product:
            products += product
            earlier += z[t] * z[t]
            later += z[t + 1] * z[t + 1]
    # Differences that are only rounding, as of a straight line, are no sign of a filter.
    return products / sqrt(earlier * later) if min(earlier, later) > 1e-20 * n else -1
