"""A cheap look at the training data, for trends and for values far from all the others.

Every channel is judged on a small sample of its rows, and only the few that look suspect there are
read further. `predvar._data.suspects` turns what is found into warnings.
"""

from bisect import insort

from libc.math cimport INFINITY, fabs, isnan, sqrt

from predvar._core.series cimport cell, cells, describe


cdef enum:
    N_SAMPLED = 32  # Every channel is judged on this many rows.
    N_BLOCKS = 64  # A trend is judged on the means of this many blocks of rows.
    BLOCK_ROWS = 4  # This many rows are read from each block.
    GROUP = 8  # This many channels are sampled together, since they share a cache line.
    MAX_SCANNED = 8  # At most this many channels are read whole.
    CHANNELS_PER_SCAN = 16  # Reading one channel in so many costs a fit less than 1%.

# Sampled rows are placed by multiples of the golden ratio, which match no period of the data.
cdef double GOLDEN_STEP = 0.618034
cdef double GOLDEN_REST = 0.381966  # 1 - GOLDEN_STEP

# A channel whose clipped mean, that of min(|z|, 1), is below this is suspect. Over a Gaussian
# sample it is 0.63 +- 0.06. It falls to this once a few values have made the standard deviation
# 1.7 times that of the rest.
cdef double INFLATED_BELOW = 0.45
# A value is far if it lies more than this many ranges of the other values beyond them.
cdef double FAR_GAP = 3
# The first or the last row is far in a channel if it holds one part in this many of its variance,
cdef double END_ROW_PARTS = 10
# and if its squared standardised value is above this.
cdef double MIN_END_ROW_SQUARE = 9
# The whole row is reported if it is far in more than one channel in this many.
cdef double END_ROW_CHANNELS = 3

# With the next five thresholds, about 1 in 10,000 random walks passes for a trend.
# A channel's blocks are read only if a line explains this share of its sample's variance.
cdef double MIN_SAMPLE_R_SQUARED = 0.55
# The steps between block means have a drift if their mean has a t statistic above this.
cdef double MIN_DRIFT_T = 7
# A line with noise around it must explain at least this share of the variance,
cdef double MIN_LINE_R_SQUARED = 0.8
# and its residuals must have a Durbin-Watson statistic above this over N_BLOCKS means,
cdef double MIN_DURBIN_WATSON = 1.1
# or above this over half as many.
cdef double MIN_COARSE_DURBIN_WATSON = 1.7


# The two largest distinct values that were seen. Side 0 is for y, and side 1 for -y.
cdef struct Extremes:
    double first[2]
    double second[2]
    Py_ssize_t run[2]  # the run and the row of the first
    Py_ssize_t row[2]


cdef void choose_rows(Py_ssize_t* rows, Py_ssize_t count, Py_ssize_t n_rows) noexcept nogil:
    """Pick a row from each of `count` equal parts, unevenly so that no period is aliased."""
    cdef double part = <double>n_rows / count
    cdef double fraction = 0
    cdef double position
    cdef Py_ssize_t i
    for i in range(count):
        fraction += GOLDEN_STEP - 1 if fraction >= GOLDEN_REST else GOLDEN_STEP
        position = i + fraction if part >= 2 else i
        rows[i] = min(<Py_ssize_t>(position * part), n_rows - 1)


cdef inline void clear_extremes(Extremes* seen) noexcept nogil:
    cdef int side
    for side in range(2):
        seen.first[side] = -INFINITY
        seen.second[side] = -INFINITY


cdef inline void update_extremes(
    Extremes* seen, double y, Py_ssize_t run, Py_ssize_t row
) noexcept nogil:
    """Take one more value into account. A NaN changes nothing."""
    cdef int side
    if y <= seen.second[0] and -y <= seen.second[1]:
        return
    for side in range(2):
        if y > seen.second[side] and y != seen.first[side]:
            seen.second[side] = min(y, seen.first[side])
            if y > seen.first[side]:
                seen.first[side] = y
                seen.run[side] = run
                seen.row[side] = row
        y = -y


cdef inline double inner_range(const Extremes* seen) noexcept nogil:
    """Return the range of the values without the two extremes."""
    return seen.second[0] + seen.second[1]


cdef inline double gap(const Extremes* seen, int side) noexcept nogil:
    """Return how far an extreme lies beyond the other values, in units of their range."""
    cdef double others = inner_range(seen)
    return (seen.first[side] - seen.second[side]) / others if others > 0 else 0


cdef inline double line_r_squared(const double* y, int n) noexcept nogil:
    """Return the share of the variance that a straight line explains."""
    cdef double total = 0
    cdef double squares = 0
    cdef double moment = 0
    cdef double value
    cdef int i
    for i in range(n):
        value = y[i] - y[0]
        total += value
        squares += value * value
        moment += value * (i - (n - 1) / 2.0)
    # The centred times have the sum of squares n (n^2 - 1) / 12.
    return moment * moment * 12 / (n * (n * n - 1.0)) / (squares - total * total / n)


cdef bint is_trend(const double* y, int n, double min_durbin_watson) noexcept nogil:
    """Return whether n block means follow a line more closely than a random walk's would.

    They do if their steps all have one sign, or have a mean far from 0, or if the line leaves only
    noise. The last is judged by the statistic of Durbin and Watson (1950).
    """
    cdef double r_squared = line_r_squared(y, n)
    cdef double mean_step = (y[n - 1] - y[0]) / (n - 1)
    cdef double centre = 0
    cdef double squares = 0
    cdef double step_squares = 0
    cdef int n_agreeing = 0
    cdef int i
    for i in range(n):
        centre += y[i] / n
    for i in range(n):
        squares += (y[i] - centre) ** 2
    for i in range(1, n):
        step_squares += (y[i] - y[i - 1] - mean_step) ** 2
        n_agreeing += (y[i] - y[i - 1]) * mean_step > 0
    if n_agreeing == n - 1:
        return True
    if fabs(mean_step) * sqrt((n - 1.0) * (n - 2)) > MIN_DRIFT_T * sqrt(step_squares):
        return True
    return (
        r_squared > MIN_LINE_R_SQUARED
        and step_squares > min_durbin_watson * (1 - r_squared) * squares
    )


cdef bint has_trend(
    const cells* source, Py_ssize_t column, const Py_ssize_t* rows, Py_ssize_t n_rows, double mean,
    double gain,
) noexcept nogil:
    """Return whether a channel has a trend. `rows` lists the rows to read, block by block."""
    cdef double means[N_BLOCKS]
    cdef double block_mean = 0
    cdef double value, total
    cdef int i, k, n_observed
    for i in range(N_BLOCKS):
        total = 0
        n_observed = 0
        for k in range(BLOCK_ROWS):
            value = (cell(source, rows[i * BLOCK_ROWS + k], column) - mean) * gain
            if not isnan(value):
                total += value
                n_observed += 1
        if n_observed:  # An empty block repeats the one before it.
            block_mean = total / n_observed
        means[i] = block_mean
    # With fewer than two rows a block, noise and a random walk look too much alike.
    if n_rows >= 2 * N_BLOCKS and is_trend(means, N_BLOCKS, MIN_DURBIN_WATSON):
        return True
    for i in range(N_BLOCKS // 2):
        means[i] = means[2 * i] + means[2 * i + 1]
    if n_rows < N_BLOCKS:
        return is_trend(means, N_BLOCKS // 2, INFINITY)
    return is_trend(means, N_BLOCKS // 2, MIN_COARSE_DURBIN_WATSON)


cdef inline double standardise_sample(
    const double* sample, double mean, double gain, double* z
) noexcept nogil:
    """Fill `z`, in which a NaN repeats the value before it, and return the mean of min(|z|, 1)."""
    cdef double value = 0
    cdef double clipped_mean = 0
    cdef int i
    for i in range(N_SAMPLED):
        if not isnan(sample[i]):
            value = (sample[i] - mean) * gain
        z[i] = value
        clipped_mean += min(fabs(value), 1.0) * (1.0 / N_SAMPLED)
    return clipped_mean


cdef int scan_channel(list runs, Py_ssize_t p, Py_ssize_t channel, list far) except -1:
    """Read one of the p channels whole, and append its far values to `far`."""
    cdef Py_ssize_t run, row, n_rows
    cdef int side
    cdef cells source
    cdef Extremes seen
    clear_extremes(&seen)
    for run in range(len(runs)):
        source = describe(runs[run], p, &n_rows)
        with nogil:
            for row in range(n_rows):
                update_extremes(&seen, cell(&source, row, channel), run, row)
    for side in range(2):
        if gap(&seen, side) > FAR_GAP:
            far.append((seen.run[side], seen.row[side], channel, gap(&seen, side)))
    return 0


def screen(list runs, const double[:] mean, const double[:] scale):
    """Return None if nothing stands out, and otherwise (run, trending, far).

    `runs` are arrays (n, p), and `mean` and `scale` (p,) describe their channels. `trending` lists
    the channels that have a trend in the longest run, whose index is `run`. `far` lists
    (run, row, channel, gap) for cells far from all others; the channel is -1 for a whole row.
    """
    cdef Py_ssize_t p = mean.shape[0]
    cdef Py_ssize_t n = 0
    cdef Py_ssize_t longest = 0
    cdef Py_ssize_t n_varying = 0
    cdef Py_ssize_t i, j, k, run, end
    cdef Py_ssize_t sampled_rows[N_SAMPLED]
    cdef Py_ssize_t block_rows[N_BLOCKS * BLOCK_ROWS]
    cdef bint has_block_rows = False
    cdef double samples[GROUP][N_SAMPLED]
    cdef double z[N_SAMPLED]
    cdef double gain, clipped_mean
    cdef Extremes seen
    cdef list trending = []
    cdef list far = []
    # The channels to read whole, as (clipped mean, channel), with the most suspect first.
    cdef list suspects = []
    cdef double cutoff = INFINITY  # Once that list is full, a clipped mean must be below this.
    # Of the other channels, the one with the least clipped mean.
    cdef Py_ssize_t runner_up = -1
    cdef double runner_up_mean = INFINITY

    if scale.shape[0] != p:
        raise ValueError("mean and scale must have one length.")
    for run in range(len(runs)):
        if len(runs[run]) > n:
            longest = run
            n = len(runs[run])
    if n == 0:
        return None
    cdef cells source = describe(runs[longest], p, &n)
    choose_rows(sampled_rows, N_SAMPLED, n)
    # A row of totals is the first or the last, so those two are checked in every channel.
    cdef Py_ssize_t[2] end_rows = [0, n - 1]
    cdef Py_ssize_t[2] n_far_at_end = [0, 0]
    cdef double far_end = sqrt(max(n / END_ROW_PARTS, MIN_END_ROW_SQUARE))

    for j in range(p):
        if j % GROUP == 0:
            for i in range(N_SAMPLED):
                for k in range(min(<Py_ssize_t>GROUP, p - j)):
                    samples[k][i] = cell(&source, sampled_rows[i], j + k)
        if not scale[j] > 0:
            continue
        n_varying += 1
        gain = 1 / scale[j]
        clipped_mean = standardise_sample(samples[j % GROUP], mean[j], gain, z)
        for end in range(2):
            n_far_at_end[end] += fabs(cell(&source, end_rows[end], j) - mean[j]) * gain > far_end

        clear_extremes(&seen)
        if clipped_mean < cutoff:
            for i in range(N_SAMPLED):
                update_extremes(&seen, samples[j % GROUP][i], 0, 0)
        # A channel with hardly any distinct values is a flag or a rare count, and is passed over.
        if inner_range(&seen) > 0:
            if clipped_mean < INFLATED_BELOW or max(gap(&seen, 0), gap(&seen, 1)) > FAR_GAP:
                insort(suspects, (clipped_mean, j))
                if len(suspects) > MAX_SCANNED:
                    cutoff, _ = suspects.pop()
            elif clipped_mean < runner_up_mean:
                runner_up = j
                runner_up_mean = clipped_mean

        if n >= N_SAMPLED and line_r_squared(z, N_SAMPLED) > MIN_SAMPLE_R_SQUARED:
            if not has_block_rows:
                choose_rows(block_rows, N_BLOCKS * BLOCK_ROWS, n)
                has_block_rows = True
            if has_trend(&source, j, block_rows, n, mean[j], gain):
                trending.append(j)

    for end in range(2):
        if END_ROW_CHANNELS * n_far_at_end[end] > n_varying:
            far.append((longest, end_rows[end], -1, 0.0))
    # Where one more scan is cheap, it can find a bad row that is too mild to inflate the scale.
    if runner_up >= 0 and p >= CHANNELS_PER_SCAN:
        insort(suspects, (runner_up_mean, runner_up))
    for _, j in suspects[:min(1 + p // CHANNELS_PER_SCAN, MAX_SCANNED)]:
        scan_channel(runs, p, j, far)
    if trending or far:
        return longest, trending, far
    return None
