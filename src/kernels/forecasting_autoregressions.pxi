# Part of forecasting.pyx: fit and run a separate autoregression for each channel.
#
# Coefficients have shape (order, p), and coefs[k, j] multiplies lag k + 1 of channel j.

# Products are summed over this many rows of a tile before the loop moves on to the next columns.
cdef Py_ssize_t TILE_HEIGHT = 8
# An explosive autoregression is damped by dividing its roots by 1 + excess. The excess starts at
# the first of these values, and grows by the second factor until the roots are stable.
cdef double LEAST_EXCESS = 1e-9
cdef double EXCESS_GROWTH = 1.25


def run_autoregressions(
    double[:, :, ::1] ahead,
    const double[:, ::1] series,
    const Py_ssize_t[::1] origins,
    const double[:, ::1] coefs,
):
    """Continue each channel of the (n, p) series from each origin, by its autoregression.

    `ahead` (origins, steps, p) comes in with what is to be added at each step, such as the effect
    of the inputs, and goes out with the forecasts.
    """
    cdef Py_ssize_t p = series.shape[1]
    cdef Py_ssize_t order = coefs.shape[0]
    cdef Py_ssize_t steps = ahead.shape[1]
    cdef Py_ssize_t i, j, lag, step, width, n_lags, n_bytes
    require(ahead.shape[0] == origins.shape[0] and ahead.shape[2] == p == coefs.shape[1])
    for i in range(origins.shape[0]):
        require(0 < order <= origins[i] <= series.shape[0])

    # For one tile of channels, this holds the rows before the origin and then the forecasts.
    cdef double[:, ::1] path = np.empty((order + steps, TILE_WIDTH))
    cdef Py_ssize_t left = 0
    with nogil:
        while left < p:
            width = min(TILE_WIDTH, p - left)
            n_bytes = width * sizeof(double)
            # Skip the last lags if no channel of the tile uses them.
            n_lags = 0
            for lag in range(order):
                for j in range(left, left + width):
                    if coefs[lag, j]:
                        n_lags = lag + 1
            if n_lags:
                for i in range(ahead.shape[0]):
                    for lag in range(n_lags):
                        memcpy(&path[lag, 0], &series[origins[i] - n_lags + lag, left], n_bytes)
                    for step in range(steps):
                        # The path has the oldest row first, so the coefficients are read backwards.
                        add_products(
                            &ahead[i, step, left],
                            x=&coefs[n_lags - 1, left],
                            x_stride=-p,
                            y=&path[step, 0],
                            y_stride=TILE_WIDTH,
                            n_rows=n_lags,
                            width=width,
                        )
                        memcpy(&path[n_lags + step, 0], &ahead[i, step, left], n_bytes)
            left += width


cdef void add_products_with_present(
    double[:, ::1] partial_sums,
    const double[:, ::1] series,
    Py_ssize_t first,
    Py_ssize_t end,
    Py_ssize_t fold,
) noexcept nogil:
    """Add series[t] * series[t - lag], for t from first to end - 1, to partial_sums[lag].

    So that few channels still fill the vector registers, `fold` consecutive rows are read as one
    long row. Each row of `partial_sums` therefore holds `fold` partial sums of p values.
    """
    cdef Py_ssize_t p = series.shape[1]
    cdef Py_ssize_t t = first
    cdef Py_ssize_t n_long_rows, length, left, lag
    while t < end:
        n_long_rows = max(min(TILE_HEIGHT, (end - t) // fold), 1)
        length = min(fold, end - t) * p
        left = 0
        while left < length:
            for lag in range(partial_sums.shape[0]):
                add_products(
                    &partial_sums[lag, left],
                    x=&series[t, left],
                    x_stride=length,
                    y=&series[t - lag, left],
                    y_stride=length,
                    n_rows=n_long_rows,
                    width=min(TILE_WIDTH, length - left),
                )
            left += TILE_WIDTH
        t += n_long_rows * fold


def lagged_products(const double[:, ::1] series, const Py_ssize_t[:, ::1] spans, Py_ssize_t order):
    """Return the (order + 1, order + 1, p) sums over t of series[t - a] * series[t - b].

    Each row of `spans` holds a first t and the end of its range. Only the sums with a = 0 take a
    pass over the rows. Each other sum is the one at (a - 1, b - 1), corrected at the spans' ends.
    """
    cdef Py_ssize_t p = series.shape[1]
    require(spans.shape[1] == 2 and order >= 0)
    require(np.min(spans) >= order and np.max(spans) <= series.shape[0])

    cdef Py_ssize_t fold = max(TILE_WIDTH // max(p, 1), 1)
    cdef double[:, :, ::1] sums = np.zeros((order + 1, order + 1, p))
    cdef double[:, ::1] partial_sums = np.zeros((order + 1, fold * p))
    cdef Py_ssize_t i, a, b, j, first, end
    with nogil:
        for i in range(spans.shape[0]):
            first = spans[i, 0]
            end = spans[i, 1]
            if first >= end:
                continue
            add_products_with_present(partial_sums, series, first, end, fold)
            # One lag further back, a sum gains a term at the span's start and loses its last.
            for a in range(1, order + 1):
                for b in range(a, order + 1):
                    for j in range(p):
                        sums[a, b, j] += series[first - a, j] * series[first - b, j]
                        sums[a, b, j] -= series[end - a, j] * series[end - b, j]
        for b in range(order + 1):
            for i in range(fold):
                add_scaled(&sums[0, b, 0], &partial_sums[b, i * p], 1, p)
        for a in range(order + 1):
            for b in range(a, order + 1):
                if a > 0:
                    add_scaled(&sums[a, b, 0], &sums[a - 1, b - 1, 0], 1, p)
                for j in range(p):
                    sums[b, a, j] = sums[a, b, j]
    return sums.base


cdef bint is_stable(double* coefs, Py_ssize_t order) noexcept nogil:
    """Tell whether every partial autocorrelation is below 1 in size. This overwrites `coefs`.

    They come from the Levinson-Durbin recursion (Levinson, 1947; Durbin, 1960), run backwards.
    """
    cdef Py_ssize_t last, i
    cdef double partial, low, high
    for last in range(order - 1, -1, -1):
        partial = coefs[last]
        if fabs(partial) >= 1:
            return False
        for i in range((last + 1) // 2):
            low = coefs[i]
            high = coefs[last - 1 - i]
            coefs[i] = (low + partial * high) / (1 - partial * partial)
            coefs[last - 1 - i] = (high + partial * low) / (1 - partial * partial)
    return True


cdef inline void divide_roots(
    double* out, const double* coefs, Py_ssize_t order, double divisor
) noexcept nogil:
    """Write the coefficients of the autoregression whose roots are these over `divisor`."""
    cdef Py_ssize_t lag
    cdef double factor = 1
    for lag in range(order):
        factor /= divisor
        out[lag] = coefs[lag] * factor


cdef void make_stable(double* coefs, Py_ssize_t order, double* scratch) noexcept nogil:
    """Shrink the roots until all lie inside the unit circle. Stable ones stay as they are."""
    cdef double excess = 0
    while excess < INFINITY:
        divide_roots(scratch, coefs, order, 1 + excess)
        if is_stable(scratch, order):
            break
        excess = max(EXCESS_GROWTH * excess, LEAST_EXCESS)
    divide_roots(coefs, coefs, order, 1 + excess)


def solve_autoregressions(const double[:, :, ::1] sums, double lag_penalty):
    """Return stable (order, p) coefficients by least squares, and the (p,) sums of squared errors.

    `sums` comes from `lagged_products`, and must be positive definite for each channel. A channel
    takes the number of lags that minimises log(sum of squared errors) + lag_penalty * lags, and
    its other coefficients are zero. One Cholesky factorisation gives the errors at every order.
    """
    cdef Py_ssize_t order = sums.shape[0] - 1
    cdef Py_ssize_t p = sums.shape[2]
    require(order > 0 and sums.shape[1] == order + 1)

    cdef double[:, ::1] coefs = np.zeros((order, p))
    cdef double[::1] squared_errors = np.empty(p)
    # The factor's rows are lags 1 to `order`, and then the present value. The squares in that last
    # row are what each further lag explains.
    cdef double[:, ::1] factor = np.empty((order + 1, order))
    cdef double* solution = &factor[order, 0]
    cdef Py_ssize_t j, row, column, k, lag, best_order
    cdef double value, unexplained, score, best_score
    with nogil:
        for j in range(p):
            unexplained = sums[0, 0, j]
            squared_errors[j] = unexplained
            best_score = log(unexplained)
            best_order = 0
            for column in range(order):
                for row in range(column, order + 1):
                    lag = row + 1 if row < order else 0
                    value = sums[lag, column + 1, j]
                    for k in range(column):
                        value -= factor[row, k] * factor[column, k]
                    if row == column:
                        factor[row, column] = sqrt(value)
                    else:
                        factor[row, column] = value / factor[column, column]
                unexplained -= solution[column] * solution[column]
                score = log(unexplained) + lag_penalty * (column + 1)
                if score < best_score:
                    best_score = score
                    best_order = column + 1
                    squared_errors[j] = unexplained
            # Back substitution turns the last row into the coefficients.
            for row in range(best_order - 1, -1, -1):
                for k in range(row + 1, best_order):
                    solution[row] -= factor[k, row] * solution[k]
                solution[row] /= factor[row, row]
            make_stable(solution, best_order, scratch=&factor[0, 0])
            for row in range(best_order):
                coefs[row, j] = solution[row]
    return coefs.base, squared_errors.base
