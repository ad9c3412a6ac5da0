"""A look at a few rows of training data, for trends and for values far from all the others."""

from bisect import insort

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, fabs, sqrt

from predvar._core.series cimport cell, cells


cdef enum:
    SAMPLED = 32  # rows that every channel is judged on
    BLOCKS = 64  # whose means show a trend
    BLOCK_ROWS = 4  # read from each block
    TILE = 8  # channels sampled together, since they share a cache line
    MOST_SCANNED = 8  # channels that are read whole
    CHANNELS_A_SCAN = 16  # reading one of so many costs a fit less than 1%

# The mean of min(|z|, 1) is 0.63 +- 0.06 over a Gaussian sample. It falls to this once a few
# values have made the standard deviation 1.7 times that of the rest.
cdef double INFLATED = 0.45
cdef double FAR = 3  # a gap to the next value, in ranges of the others


cdef struct Extremes:  # the two largest distinct values of y, and of -y
    double first[2]
    double second[2]
    Py_ssize_t run[2]
    Py_ssize_t row[2]


cdef cells describe(object array, Py_ssize_t n_channels, Py_ssize_t* n_rows) except *:
    cdef Py_buffer buffer
    cdef cells source
    dtype = array.dtype
    source.kind, source.swapped = ord(dtype.kind), not dtype.isnative
    PyObject_GetBuffer(array, &buffer, PyBUF_STRIDES)
    try:
        if buffer.ndim != 2 or buffer.shape[1] != n_channels or buffer.itemsize > 8:
            raise ValueError("Every array must be 2-D and real, with the same channels.")
        source.data, source.size = <const char*>buffer.buf, buffer.itemsize
        source.row_step, source.column_step = buffer.strides[0], buffer.strides[1]
        n_rows[0] = buffer.shape[0]
    finally:
        PyBuffer_Release(&buffer)
    return source


cdef void spread_rows(Py_ssize_t* rows, Py_ssize_t count, Py_ssize_t n_rows) noexcept nogil:
    """Pick a row from each of `count` equal parts, unevenly so that no period is aliased."""
    cdef double within = 0, part = <double>n_rows / count
    cdef Py_ssize_t i
    for i in range(count):
        within += 0.618034 - (within >= 0.381966)
        rows[i] = min(<Py_ssize_t>((i + within * (part >= 2)) * part), n_rows - 1)


cdef inline void clear(Extremes* seen) noexcept nogil:
    seen.first[0] = seen.first[1] = seen.second[0] = seen.second[1] = -INFINITY


cdef inline void note(Extremes* seen, double y, Py_ssize_t run, Py_ssize_t row) noexcept nogil:
    cdef int side
    if y <= seen.second[0] and -y <= seen.second[1]:
        return
    for side in range(2):
        if y > seen.second[side] and y != seen.first[side]:
            seen.second[side] = min(y, seen.first[side])
            if y > seen.first[side]:
                seen.first[side], seen.run[side], seen.row[side] = y, run, row
        y = -y


cdef inline double gap(const Extremes* seen, int side) noexcept nogil:
    """Return how far an extreme lies beyond the others, in units of their range."""
    cdef double others = seen.second[0] + seen.second[1]
    return (seen.first[side] - seen.second[side]) / others if others > 0 else 0


cdef inline double straightness(const double* y, int n) noexcept nogil:
    """Return the share of the variance that a straight line explains."""
    cdef double total = 0, squares = 0, moment = 0, value
    cdef int i
    for i in range(n):
        value = y[i] - y[0]
        total += value
        squares += value * value
        moment += value * (i - (n - 1) / 2.0)
    return moment * moment * 12 / (n * (n * n - 1.0)) / (squares - total * total / n)


cdef bint is_trend(const double* y, int n, double roughest_walk) noexcept nogil:
    """Tell whether block means follow a line more closely than a random walk's would.

    Either their steps have a mean far from 0 or all one sign, or what the line leaves is noise:
    its Durbin-Watson statistic is above `roughest_walk`.
    """
    cdef double share = straightness(y, n), step = (y[n - 1] - y[0]) / (n - 1)
    cdef double centre = 0, squares = 0, scatter = 0
    cdef int i, agreeing = 0
    for i in range(n):
        centre += y[i] / n
    for i in range(n):
        squares += (y[i] - centre) ** 2
    for i in range(1, n):
        scatter += (y[i] - y[i - 1] - step) ** 2
        agreeing += (y[i] - y[i - 1]) * step > 0
    return share > 0.6 and (
        agreeing == n - 1
        or fabs(step) * sqrt((n - 1.0) * (n - 2)) > 7 * sqrt(scatter)
        or (share > 0.8 and scatter > roughest_walk * (1 - share) * squares)
    )


cdef bint has_trend(
    const cells* source, Py_ssize_t column, const Py_ssize_t* rows, Py_ssize_t n_rows, double mean,
    double gain,
) noexcept nogil:
    """About 1 in 10,000 random walks passes; tests/fixtures/test_suspects.py counts them."""
    cdef double means[BLOCKS]
    cdef double value, last = 0
    cdef int i, k, known
    for i in range(BLOCKS):
        means[i], known = 0, 0
        for k in range(BLOCK_ROWS):
            value = (cell(source, rows[i * BLOCK_ROWS + k], column) - mean) * gain
            if value == value:
                means[i] += value
                known += 1
        last = means[i] = means[i] / known if known else last
    # With fewer rows a block, noise and a walk look too much alike.
    if n_rows >= 2 * BLOCKS and is_trend(means, BLOCKS, 1.1):
        return True
    for i in range(BLOCKS // 2):
        means[i] = means[2 * i] + means[2 * i + 1]
    return is_trend(means, BLOCKS // 2, 1.7 if n_rows >= BLOCKS else INFINITY)


def screen(list runs, const double[:] mean, const double[:] scale):
    """Return None if nothing stands out, and otherwise (run, trending, far).

    `trending` lists the channels that have a trend in the longest run, `run`. `far` lists
    (run, row, channel, gap) for cells far from all others; the channel is -1 for a whole row.
    """
    cdef Py_ssize_t p = mean.shape[0], n = 0, longest = 0, i, j, k, run, n_varying = 0
    cdef Py_ssize_t sampled[SAMPLED]
    cdef Py_ssize_t blocked[BLOCKS * BLOCK_ROWS]
    cdef Py_ssize_t n_far_ends[2]
    cdef double z[SAMPLED]
    cdef double tile[TILE][SAMPLED]
    cdef double gain, closeness, value, last, far_end, least = INFINITY, cutoff = INFINITY
    cdef Py_ssize_t closest = -1
    cdef Extremes seen
    cdef cells source
    cdef list trending = [], inflated = [], far = []
    if scale.shape[0] != p:
        raise ValueError("mean and scale must have one length.")
    for run in range(len(runs)):
        if len(runs[run]) > n:
            longest, n = run, len(runs[run])
    if n == 0:
        return None
    source = describe(runs[longest], p, &n)
    spread_rows(sampled, SAMPLED, n)
    blocked[0], n_far_ends[0], n_far_ends[1] = -1, 0, 0
    far_end = sqrt(max(n / 10.0, 9.0))  # the row holds a tenth of the channel's variance
    for j in range(p):
        if j % TILE == 0:
            for i in range(SAMPLED):
                for k in range(min(<Py_ssize_t>TILE, p - j)):
                    tile[k][i] = cell(&source, sampled[i], j + k)
        if not scale[j] > 0:
            continue
        gain, closeness, last = 1 / scale[j], 0, 0
        n_varying += 1
        clear(&seen)
        for i in range(SAMPLED):
            value = tile[j % TILE][i]
            last = z[i] = (value - mean[j]) * gain if value == value else last
            closeness += min(fabs(last), 1.0) * (1.0 / SAMPLED)
        for k in range(2):
            n_far_ends[k] += fabs(cell(&source, k * (n - 1), j) - mean[j]) * gain > far_end
        if closeness < cutoff:
            for i in range(SAMPLED):
                note(&seen, tile[j % TILE][i], 0, 0)
        # A channel with hardly any distinct values is a flag or a rare count.
        if seen.second[0] + seen.second[1] > 0:
            if closeness < INFLATED or max(gap(&seen, 0), gap(&seen, 1)) > FAR:
                insort(inflated, (closeness, j))
                if len(inflated) > MOST_SCANNED:
                    cutoff = inflated.pop()[0]
            elif closeness < least:
                least, closest = closeness, j
        if n >= SAMPLED and straightness(z, SAMPLED) > 0.55:
            if blocked[0] < 0:
                spread_rows(blocked, BLOCKS * BLOCK_ROWS, n)
            if has_trend(&source, j, blocked, n, mean[j], gain):
                trending.append(j)
    for k in range(2):
        if 3 * n_far_ends[k] > n_varying:
            far.append((longest, k * (n - 1), -1, 0.0))
    if closest >= 0 and p >= CHANNELS_A_SCAN:  # a bad row too mild to inflate the scale
        insort(inflated, (least, closest))
    for _, j in inflated[:min(1 + p // CHANNELS_A_SCAN, MOST_SCANNED)]:
        clear(&seen)
        for run in range(len(runs)):
            source = describe(runs[run], p, &n)
            with nogil:
                for i in range(n):
                    note(&seen, cell(&source, i, j), run, i)
        for k in range(2):
            if gap(&seen, k) > FAR:
                far.append((seen.run[k], seen.row[k], j, gap(&seen, k)))
    return (longest, trending, far) if trending or far else None
