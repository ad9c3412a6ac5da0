# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The Forecaster's loops: baselines, each channel's autoregression, and the members' weights.

Runs lie end to end in one array, and `starts[t]` is the first row of the run that holds row t.
A baseline is the mean of the rows one to `depth` periods earlier, each moved on by the drift.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan, log, sqrt
from libc.string cimport memcpy

cdef Py_ssize_t LANES = 128  # values summed at a time: enough to fill the vectors, and in cache


cdef inline void add_scaled(double* out, const double* row, double by, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p):
        out[j] += by * row[j]


cdef inline void add_products(
    double* out, const double* x, Py_ssize_t x_step, const double* y, Py_ssize_t y_step,
    Py_ssize_t count, Py_ssize_t width,
) noexcept nogil:
    """Add the products, cell by cell, of `count` rows of x and y; four to each store."""
    cdef Py_ssize_t j
    while count >= 4:
        for j in range(width):
            out[j] += (x[j] * y[j] + x[j + x_step] * y[j + y_step]) + (
                x[j + 2 * x_step] * y[j + 2 * y_step] + x[j + 3 * x_step] * y[j + 3 * y_step]
            )
        x, y, count = x + 4 * x_step, y + 4 * y_step, count - 4
    while count > 0:
        for j in range(width):
            out[j] += x[j] * y[j]
        x, y, count = x + x_step, y + y_step, count - 1


cdef require(bint condition):
    if not condition:
        raise ValueError("The arrays do not fit together.")


def deviations(
    double[:, ::1] rows, const Py_ssize_t[::1] starts, Py_ssize_t first, Py_ssize_t period,
    Py_ssize_t depth, const double[::1] drift, const double[:, ::1] coefs=None,
):
    """Return rows[first:] less their baseline; NaN where either is unknown.

    With each channel's `coefs` (order, p), an unknown deviation is predicted from the earlier
    ones instead, and a gap in `rows` is filled in place.
    """
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1], t, j, k, back
    cdef double value
    cdef bint fills = coefs is not None
    require(starts.shape[0] == n and drift.shape[0] == p and 0 <= first <= n and period > 0)
    require(np.min(starts, initial=0) >= 0 and (not fills or coefs.shape[1] == p))
    cdef double[:, ::1] out = np.empty((n - first, p))
    cdef double[::1] total = np.empty(p), count = np.empty(p)
    with nogil:
        for t in range(first, n):
            for j in range(p):
                total[j], count[j] = 0, depth == 0
            for k in range(1, min(depth, (t - starts[t]) // period) + 1):
                back = k * period
                for j in range(p):
                    value = rows[t - back, j] + back * drift[j]
                    total[j] += value if value == value else 0
                    count[j] += 1.0 if value == value else 0
            for j in range(p):
                total[j] /= count[j]  # NaN if no earlier row is known
                out[t - first, j] = rows[t, j] - total[j]
            for j in range(p if fills else 0):
                if isnan(out[t - first, j]):
                    value = 0
                    for k in range(min(coefs.shape[0], t - max(first, starts[t]))):
                        value += coefs[k, j] * out[t - first - 1 - k, j]
                    out[t - first, j] = value
                    if isnan(rows[t, j]):
                        rows[t, j] = value + (total[j] if count[j] else 0)
    return out.base


def add_baseline(
    double[:, :, ::1] ahead, const double[:, ::1] rows, const Py_ssize_t[::1] origins,
    const Py_ssize_t[::1] starts, Py_ssize_t period, Py_ssize_t depth, const double[::1] drift,
):
    """Turn forecast deviations (origins, steps, p) into forecast rows, in place."""
    cdef Py_ssize_t p = rows.shape[1], i, h, k, count, step
    require(ahead.shape[0] == origins.shape[0] and ahead.shape[2] == p == drift.shape[0])
    require(starts.shape[0] == rows.shape[0] and period > 0)
    for i in range(origins.shape[0]):
        require(0 <= origins[i] < rows.shape[0] and starts[origins[i]] >= 0)
    with nogil:
        for i in range(ahead.shape[0]):
            for h in range(ahead.shape[1]):
                count = min(depth, (origins[i] + h - starts[origins[i]]) // period)
                for k in range(1, count + 1):
                    step = h - k * period
                    add_scaled(
                        &ahead[i, h, 0],
                        &ahead[i, step, 0] if step >= 0 else &rows[origins[i] + step, 0],
                        1.0 / count, p,
                    )
                if count > 0:
                    add_scaled(&ahead[i, h, 0], &drift[0], period * (count + 1) / 2.0, p)


def level_deviations(
    double[:, ::1] rows, const Py_ssize_t[::1] starts, Py_ssize_t first, Py_ssize_t span,
    const double[:, ::1] coefs=None,
):
    """Like `deviations`, from the mean of the last `span` rows. Those before a run count as 0."""
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1], begin = max(first - span, 0), t, j, k
    cdef double value, level
    cdef bint fills = coefs is not None, leaves
    require(starts.shape[0] == n and 0 <= first <= n and span > 0)
    require(np.min(starts, initial=0) >= 0 and (not fills or coefs.shape[1] == p))
    cdef double[:, ::1] out = np.empty((n - first, p))
    cdef double[::1] total = np.empty(p), count = np.empty(p)
    with nogil:
        for t in range(begin, n):
            for j in range(p if t == begin or t == starts[t] else 0):
                total[j], count[j] = 0, span
            for j in range(p if t >= first else 0):
                level = total[j] / count[j] if count[j] else 0
                out[t - first, j] = rows[t, j] - level
                if fills and isnan(rows[t, j]):
                    value = 0
                    for k in range(min(coefs.shape[0], t - max(first, starts[t]))):
                        value += coefs[k, j] * out[t - first - 1 - k, j]
                    out[t - first, j] = value
                    rows[t, j] = value + level
            leaves = t - span >= max(begin, starts[t])
            for j in range(p):
                value = rows[t, j]
                total[j] += value if value == value else 0
                count[j] += 1.0 if value == value else 0
                value = rows[t - span, j] if leaves else 0
                total[j] -= value if value == value else 0
                count[j] -= 1.0 if value == value else 0
    return out.base


def add_level(
    double[:, :, ::1] ahead, const double[:, ::1] rows, const Py_ssize_t[::1] origins,
    const Py_ssize_t[::1] starts, Py_ssize_t span, const double[:, ::1] levels,
):
    """Like `add_baseline`, for `level_deviations`; `levels` is the baseline at each origin."""
    cdef Py_ssize_t p = rows.shape[1], i, h
    require(ahead.shape[0] == origins.shape[0] == levels.shape[0] and span > 0)
    require(ahead.shape[2] == p == levels.shape[1] and starts.shape[0] == rows.shape[0])
    for i in range(origins.shape[0]):
        require(0 <= origins[i] < rows.shape[0] and starts[origins[i]] >= 0)
    cdef double[::1] level = np.empty(p)
    with nogil:
        for i in range(ahead.shape[0]):
            memcpy(&level[0], &levels[i, 0], 8 * p)
            for h in range(ahead.shape[1]):
                add_scaled(&ahead[i, h, 0], &level[0], 1, p)
                add_scaled(&level[0], &ahead[i, h, 0], 1.0 / span, p)
                if h >= span:
                    add_scaled(&level[0], &ahead[i, h - span, 0], -1.0 / span, p)
                elif origins[i] + h - span >= starts[origins[i]]:
                    add_scaled(&level[0], &rows[origins[i] + h - span, 0], -1.0 / span, p)


def run_own_lags(
    double[:, :, ::1] ahead, const double[:, ::1] series, const Py_ssize_t[::1] origins,
    const double[:, ::1] coefs,
):
    """Run each channel's autoregression on from each origin; `ahead` holds the shocks at first."""
    cdef Py_ssize_t p = series.shape[1], order = coefs.shape[0], steps = ahead.shape[1]
    cdef Py_ssize_t first = 0, width, lags, i, h, j
    require(ahead.shape[0] == origins.shape[0] and ahead.shape[2] == p == coefs.shape[1])
    for i in range(origins.shape[0]):
        require(0 < order <= origins[i] <= series.shape[0])
    cdef double[:, ::1] path = np.empty((order + steps, LANES))
    with nogil:
        while first < p:
            width, lags = min(LANES, p - first), 0
            for h in range(order):
                for j in range(first, first + width):
                    lags = h + 1 if coefs[h, j] else lags
            for i in range(ahead.shape[0] if lags else 0):
                for h in range(lags):
                    memcpy(&path[h, 0], &series[origins[i] - lags + h, first], 8 * width)
                for h in range(steps):
                    add_products(
                        &ahead[i, h, first], &coefs[lags - 1, first], -p, &path[h, 0], LANES, lags,
                        width,
                    )
                    memcpy(&path[lags + h, 0], &ahead[i, h, first], 8 * width)
            first += width


def own_lag_sums(const double[:, ::1] series, const Py_ssize_t[:, ::1] spans, Py_ssize_t order):
    """Return (order + 1, order + 1, p) sums of x_(t-a) x_(t-b), for t in the spans [first, end)."""
    cdef Py_ssize_t p = series.shape[1], i, t, a, b, j, first, end, count, cells
    require(spans.shape[1] == 2 and order >= 0)
    require(np.min(spans) >= order and np.max(spans) <= series.shape[0])
    cdef double[:, :, ::1] sums = np.zeros((order + 1, order + 1, p))
    cdef Py_ssize_t height = max(LANES // max(p, 1), 1)
    cdef double[:, ::1] lanes = np.zeros((order + 1, height * p))
    with nogil:
        for i in range(spans.shape[0]):
            first, end = spans[i, 0], spans[i, 1]
            t = first
            while t < end:  # in tiles of up to 8 x height rows and of LANES channels
                count = min(8, (end - t) // height) or 1
                cells, j = min(height, end - t) * p, 0
                while j < cells:
                    for b in range(order + 1):
                        add_products(
                            &lanes[b, j], &series[t, j], cells, &series[t - b, j], cells, count,
                            min(LANES, cells - j),
                        )
                    j += LANES
                t += count * height
            # One lag further back, a sum gains a term at the span's head and loses its last.
            for a in range(1, order + 1 if first < end else 0):
                for b in range(a, order + 1):
                    for j in range(p):
                        sums[a, b, j] += series[first - a, j] * series[first - b, j]
                        sums[a, b, j] -= series[end - a, j] * series[end - b, j]
        for b in range(order + 1):
            for t in range(height):
                add_scaled(&sums[0, b, 0], &lanes[b, t * p], 1, p)
        for a in range(order + 1):
            for b in range(a, order + 1):
                if a > 0:
                    add_scaled(&sums[a, b, 0], &sums[a - 1, b - 1, 0], 1, p)
                for j in range(p):
                    sums[b, a, j] = sums[a, b, j]
    return sums.base


cdef bint is_stable(double* coefs, Py_ssize_t order) noexcept nogil:
    """Whether all partial autocorrelations are within one; Levinson's recursion, run backwards."""
    cdef Py_ssize_t m, i
    cdef double last, low, high
    for m in range(order - 1, -1, -1):
        last = coefs[m]
        if fabs(last) >= 1:
            return False
        for i in range((m + 1) // 2):
            low, high = coefs[i], coefs[m - 1 - i]
            coefs[i] = (low + last * high) / (1 - last * last)
            coefs[m - 1 - i] = (high + last * low) / (1 - last * last)
    return True


cdef void damp(double* coefs, Py_ssize_t order, double* trial) noexcept nogil:
    """Draw the roots inside the unit circle, by at most a quarter more than needed."""
    cdef Py_ssize_t k
    cdef double excess = 0, factor
    while excess < INFINITY:
        factor = 1
        for k in range(order):
            factor /= 1 + excess
            trial[k] = coefs[k] * factor
        if is_stable(trial, order):
            break
        excess = max(1.25 * excess, 1e-9)
    factor = 1
    for k in range(order):
        factor /= 1 + excess
        coefs[k] *= factor


def solve_own_lags(const double[:, :, ::1] sums, double price):
    """Return each channel's stable (order, p) coefficients, and its sum of squared errors.

    A channel uses the lags that minimise log(that sum) + price * lags. `sums` is positive definite.
    """
    cdef Py_ssize_t order = sums.shape[0] - 1, p = sums.shape[2], j, a, b, k, best
    cdef double value, left, score, least
    require(order > 0 and sums.shape[1] == order + 1)
    cdef double[:, ::1] coefs = np.zeros((order, p)), factor = np.empty((order + 1, order))
    cdef double[::1] errors = np.empty(p)
    cdef double* explained = &factor[order, 0]
    with nogil:
        for j in range(p):
            # Cholesky, with the present last: its row holds what each further lag explains.
            best, left = 0, sums[0, 0, j]
            errors[j], least = left, log(left)
            for b in range(order):
                for a in range(b, order + 1):
                    value = sums[a + 1 if a < order else 0, b + 1, j]
                    for k in range(b):
                        value -= factor[a, k] * factor[b, k]
                    factor[a, b] = sqrt(value) if a == b else value / factor[b, b]
                left -= explained[b] * explained[b]
                score = log(left) + price * (b + 1)
                if score < least:
                    best, least, errors[j] = b + 1, score, left
            for a in range(best - 1, -1, -1):
                for k in range(a + 1, best):
                    explained[a] -= factor[k, a] * explained[k]
                explained[a] /= factor[a, a]
            damp(explained, best, &factor[0, 0])
            for a in range(best):
                coefs[a, j] = explained[a]
    return coefs.base, errors.base


def add_error_products(
    double[:, :, ::1] sums, const double[:, :, ::1] members, const double[:, ::1] truth
):
    """Add the products of the members' errors to the lower triangle of (m, m, cells) sums.

    `members` is (m, origins, cells), and `truth` (origins, cells) is NaN where unknown.
    """
    cdef Py_ssize_t m = members.shape[0], n = truth.shape[0], cells = truth.shape[1]
    cdef Py_ssize_t first = 0, width, i, a, b, j
    cdef double value
    require(np.shape(members)[1:] == np.shape(truth) and np.shape(sums) == (m, m, cells))
    cdef double[:, :, ::1] errors = np.empty((m, 4, LANES))
    with nogil:
        while first < cells:
            width = min(LANES, cells - first)
            for i in range(n):
                for a in range(m):
                    for j in range(width):
                        value = members[a, i, first + j] - truth[i, first + j]
                        errors[a, i % 4, j] = value if value == value else 0
                    for b in range(a + 1 if i % 4 == 3 or i == n - 1 else 0):
                        add_products(
                            &sums[a, b, first], &errors[a, 0, 0], LANES, &errors[b, 0, 0], LANES,
                            i % 4 + 1, width,
                        )
            first += width


def simplex_weights(const double[:, :, ::1] products, const unsigned char[:, ::1] allowed):
    """Minimise w'Gw for each G (m, m), over w >= 0 that sum to 1 and are 0 unless `allowed`.

    Each step moves weight from the worst member in use to the best one. Ties go to the first.
    """
    cdef Py_ssize_t n = products.shape[0], m = products.shape[1], i, a, best, worst
    cdef double gap, curvature, move
    require(products.shape[2] == m and np.shape(allowed) == (n, m) and np.any(allowed, 1).all())
    cdef double[:, ::1] weights = np.zeros((n, m))
    cdef double[::1] slope = np.empty(m)
    with nogil:
        for i in range(n):
            best = -1
            for a in range(m):
                if allowed[i, a] and (best < 0 or products[i, a, a] < products[i, best, best]):
                    best = a
            weights[i, best] = 1
            for a in range(m):
                slope[a] = products[i, best, a]
            for _ in range(100 * m):
                worst = -1
                for a in range(m):
                    if allowed[i, a] and slope[a] < slope[best]:
                        best = a
                    if weights[i, a] > 0 and (worst < 0 or slope[a] > slope[worst]):
                        worst = a
                gap = slope[worst] - slope[best]
                # Each step leaves a tie, so rounding picks the path: only its end is well defined.
                if not gap > 1e-7 * fabs(slope[worst]):
                    break
                curvature = products[i, best, best] + products[i, worst, worst]
                curvature -= 2 * products[i, best, worst]
                move = min(weights[i, worst], gap / curvature if curvature > 0 else 1)
                weights[i, best] += move
                weights[i, worst] -= move
                add_scaled(&slope[0], &products[i, best, 0], move, m)
                add_scaled(&slope[0], &products[i, worst, 0], -move, m)
    return weights.base
