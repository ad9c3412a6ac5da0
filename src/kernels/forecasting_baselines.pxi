# Part of forecasting.pyx: subtract a baseline from the rows, and add it back to forecasts.
#
# There are two kinds of baseline. A periodic one is the mean of the rows one to `depth` periods
# earlier, each moved on by the drift. A level is the mean of the last `span` rows.


cdef inline double predict_deviation(
    const double* cell, const double* coefs, Py_ssize_t n_lags, Py_ssize_t p
) noexcept nogil:
    """Predict a cell of an (n, p) array from the cells above it, by a column of the coefs."""
    cdef Py_ssize_t lag
    cdef double prediction = 0
    for lag in range(n_lags):
        prediction += coefs[lag * p] * cell[-(lag + 1) * p]
    return prediction


def deviations(
    double[:, ::1] rows,
    const Py_ssize_t[::1] run_starts,
    Py_ssize_t first,
    Py_ssize_t period,
    Py_ssize_t depth,
    const double[::1] drift,
    const double[:, ::1] coefs=None,
):
    """Return rows[first:] less their periodic baseline, with NaN where either is unknown.

    With a depth of 0 the baseline is zero. If the (order, p) `coefs` of each channel's
    autoregression are given, an unknown deviation is predicted from the earlier ones instead, and
    the gaps of `rows` are filled in place.
    """
    cdef Py_ssize_t n = rows.shape[0]
    cdef Py_ssize_t p = rows.shape[1]
    cdef bint fills = coefs is not None
    require(run_starts.shape[0] == n and drift.shape[0] == p and 0 <= first <= n and period > 0)
    require(np.min(run_starts, initial=0) >= 0 and (not fills or coefs.shape[1] == p))

    cdef double[:, ::1] out = np.empty((n - first, p))
    cdef double[::1] baseline = np.empty(p)
    cdef double[::1] n_known = np.empty(p)
    cdef Py_ssize_t t, j, k, n_periods, lag, n_lags
    cdef double value
    with nogil:
        for t in range(first, n):
            for j in range(p):
                baseline[j] = 0
                n_known[j] = 1 if depth == 0 else 0
            n_periods = min(depth, (t - run_starts[t]) // period)
            for k in range(1, n_periods + 1):
                lag = k * period
                for j in range(p):
                    value = rows[t - lag, j] + lag * drift[j]
                    baseline[j] += value if value == value else 0
                    n_known[j] += 1.0 if value == value else 0
            for j in range(p):
                baseline[j] /= n_known[j]  # This is NaN if no earlier row is known.
                out[t - first, j] = rows[t, j] - baseline[j]
            if not fills:
                continue
            n_lags = min(coefs.shape[0], t - max(first, run_starts[t]))
            for j in range(p):
                if isnan(out[t - first, j]):
                    value = predict_deviation(&out[t - first, j], &coefs[0, j], n_lags, p)
                    out[t - first, j] = value
                    if isnan(rows[t, j]):
                        rows[t, j] = value + (baseline[j] if n_known[j] else 0)
    return out.base


def add_baseline(
    double[:, :, ::1] ahead,
    const double[:, ::1] rows,
    const Py_ssize_t[::1] origins,
    const Py_ssize_t[::1] run_starts,
    Py_ssize_t period,
    Py_ssize_t depth,
    const double[::1] drift,
):
    """Turn the (origins, steps, p) forecasts of `deviations` into forecasts of rows, in place.

    Where the baseline needs a row from the origin on, it takes the forecast of that row.
    """
    cdef Py_ssize_t p = rows.shape[1]
    cdef Py_ssize_t i, step, k, n_periods, earlier_step
    cdef const double* earlier
    cdef double mean_lag
    require(ahead.shape[0] == origins.shape[0] and ahead.shape[2] == p == drift.shape[0])
    require(run_starts.shape[0] == rows.shape[0] and period > 0)
    for i in range(origins.shape[0]):
        require(0 <= origins[i] < rows.shape[0] and run_starts[origins[i]] >= 0)

    with nogil:
        for i in range(ahead.shape[0]):
            for step in range(ahead.shape[1]):
                n_periods = min(depth, (origins[i] + step - run_starts[origins[i]]) // period)
                for k in range(1, n_periods + 1):
                    earlier_step = step - k * period
                    if earlier_step >= 0:
                        earlier = &ahead[i, earlier_step, 0]
                    else:
                        earlier = &rows[origins[i] + earlier_step, 0]
                    add_scaled(&ahead[i, step, 0], earlier, 1.0 / n_periods, p)
                if n_periods > 0:
                    mean_lag = period * (n_periods + 1) / 2.0
                    add_scaled(&ahead[i, step, 0], &drift[0], mean_lag, p)


def level_deviations(
    double[:, ::1] rows,
    const Py_ssize_t[::1] run_starts,
    Py_ssize_t first,
    Py_ssize_t span,
    const double[:, ::1] coefs=None,
):
    """Return rows[first:] less the mean of the known values in the `span` rows before each.

    Rows before the start of a run count as known zeros. `coefs` fill the gaps as in `deviations`.
    """
    cdef Py_ssize_t n = rows.shape[0]
    cdef Py_ssize_t p = rows.shape[1]
    cdef bint fills = coefs is not None
    require(run_starts.shape[0] == n and 0 <= first <= n and span > 0)
    require(np.min(run_starts, initial=0) >= 0 and (not fills or coefs.shape[1] == p))

    cdef double[:, ::1] out = np.empty((n - first, p))
    cdef double[::1] total = np.empty(p)
    cdef double[::1] n_known = np.empty(p)
    cdef Py_ssize_t first_summed = max(first - span, 0)
    cdef Py_ssize_t t, j, n_lags
    cdef double value, level
    cdef bint oldest_was_summed
    with nogil:
        for t in range(first_summed, n):
            if t == first_summed or t == run_starts[t]:
                for j in range(p):
                    total[j] = 0
                    n_known[j] = span
            if t >= first:
                for j in range(p):
                    level = total[j] / n_known[j] if n_known[j] else 0
                    out[t - first, j] = rows[t, j] - level
                    if fills and isnan(rows[t, j]):
                        n_lags = min(coefs.shape[0], t - max(first, run_starts[t]))
                        value = predict_deviation(&out[t - first, j], &coefs[0, j], n_lags, p)
                        out[t - first, j] = value
                        rows[t, j] = value + level
            # Move the window on: row t enters, and the oldest row or a padding zero leaves.
            oldest_was_summed = t - span >= max(first_summed, run_starts[t])
            for j in range(p):
                value = rows[t, j]
                total[j] += value if value == value else 0
                n_known[j] += 1.0 if value == value else 0
                value = rows[t - span, j] if oldest_was_summed else 0
                total[j] -= value if value == value else 0
                n_known[j] -= 1.0 if value == value else 0
    return out.base


def add_level(
    double[:, :, ::1] ahead,
    const double[:, ::1] rows,
    const Py_ssize_t[::1] origins,
    const Py_ssize_t[::1] run_starts,
    Py_ssize_t span,
    const double[:, ::1] levels,
):
    """Turn the (origins, steps, p) forecasts of `level_deviations` into those of rows, in place.

    `levels` (origins, p) holds the level at each origin. Each forecast row then enters the level.
    """
    cdef Py_ssize_t p = rows.shape[1]
    cdef Py_ssize_t i, step
    require(ahead.shape[0] == origins.shape[0] == levels.shape[0] and span > 0)
    require(ahead.shape[2] == p == levels.shape[1] and run_starts.shape[0] == rows.shape[0])
    for i in range(origins.shape[0]):
        require(0 <= origins[i] < rows.shape[0] and run_starts[origins[i]] >= 0)

    cdef double[::1] level = np.empty(p)
    with nogil:
        for i in range(ahead.shape[0]):
            memcpy(&level[0], &levels[i, 0], p * sizeof(double))
            for step in range(ahead.shape[1]):
                add_scaled(&ahead[i, step, 0], &level[0], 1, p)
                add_scaled(&level[0], &ahead[i, step, 0], 1.0 / span, p)
                if step >= span:
                    add_scaled(&level[0], &ahead[i, step - span, 0], -1.0 / span, p)
                elif origins[i] + step - span >= run_starts[origins[i]]:
                    add_scaled(&level[0], &rows[origins[i] + step - span, 0], -1.0 / span, p)
