# Part of forecasting.pyx: the products of the members' errors, and the weights that they give.

# Errors are gathered for this many origins, which `add_products` then adds in one go.
cdef Py_ssize_t ORIGINS_AT_A_TIME = 4
# The search for weights ends when the gradient is level to within this share of its size. Each
# step leaves a tie, so rounding picks the path, and only a tight tolerance makes the end the same.
cdef double GRADIENT_TOL = 1e-7
cdef Py_ssize_t MOST_STEPS_PER_MEMBER = 100


def add_error_products(
    double[:, :, ::1] sums, const double[:, :, ::1] forecasts, const double[:, ::1] truth
):
    """Add the products of the members' errors to the lower triangle of the (m, m, cells) sums.

    `forecasts` has shape (m, origins, cells) and `truth` (origins, cells), where a cell is one
    channel at one step. A cell whose truth is NaN adds nothing.
    """
    cdef Py_ssize_t m = forecasts.shape[0]
    cdef Py_ssize_t n_origins = truth.shape[0]
    cdef Py_ssize_t n_cells = truth.shape[1]
    require(np.shape(forecasts)[1:] == np.shape(truth) and np.shape(sums) == (m, m, n_cells))

    cdef double[:, :, ::1] errors = np.empty((m, ORIGINS_AT_A_TIME, TILE_WIDTH))
    cdef Py_ssize_t left = 0
    cdef Py_ssize_t width, top, height, i, a, b, j
    cdef double error
    with nogil:
        while left < n_cells:
            width = min(TILE_WIDTH, n_cells - left)
            top = 0
            while top < n_origins:
                height = min(ORIGINS_AT_A_TIME, n_origins - top)
                for a in range(m):
                    for i in range(height):
                        for j in range(width):
                            error = forecasts[a, top + i, left + j] - truth[top + i, left + j]
                            errors[a, i, j] = error if error == error else 0
                    for b in range(a + 1):
                        add_products(
                            &sums[a, b, left],
                            x=&errors[a, 0, 0],
                            x_stride=TILE_WIDTH,
                            y=&errors[b, 0, 0],
                            y_stride=TILE_WIDTH,
                            n_rows=height,
                            width=width,
                        )
                top += height
            left += width


cdef void minimise_on_simplex(
    double* weights, const double* loss, const unsigned char* allowed, double* gradient,
    Py_ssize_t m,
) noexcept nogil:
    """Solve one problem of `simplex_weights`. `weights` starts as zeros; `gradient` is scratch."""
    cdef Py_ssize_t a, worst
    cdef double gap, curvature, moved

    # Start with all the weight on the best single member.
    cdef Py_ssize_t best = -1
    for a in range(m):
        if allowed[a] and (best < 0 or loss[a * m + a] < loss[best * m + best]):
            best = a
    weights[best] = 1
    memcpy(gradient, &loss[best * m], m * sizeof(double))

    for _ in range(MOST_STEPS_PER_MEMBER * m):
        worst = -1
        for a in range(m):
            if allowed[a] and gradient[a] < gradient[best]:
                best = a
            if weights[a] > 0 and (worst < 0 or gradient[a] > gradient[worst]):
                worst = a
        gap = gradient[worst] - gradient[best]
        if not gap > GRADIENT_TOL * fabs(gradient[worst]):  # A NaN also ends the search.
            break
        curvature = loss[best * m + best] + loss[worst * m + worst] - 2 * loss[best * m + worst]
        moved = min(weights[worst], gap / curvature if curvature > 0 else 1)
        weights[best] += moved
        weights[worst] -= moved
        add_scaled(gradient, &loss[best * m], moved, m)
        add_scaled(gradient, &loss[worst * m], -moved, m)


def simplex_weights(const double[:, :, ::1] losses, const unsigned char[:, ::1] allowed):
    """Return the (n, m) weights w that minimise w'Gw, for each G among the (n, m, m) losses.

    The weights are non-negative, sum to 1, and are 0 unless `allowed`. Each step moves the best
    amount of weight from the worst member in use to the best member, as in sequential minimal
    optimisation (Platt, 1998). Ties go to the first member.
    """
    cdef Py_ssize_t n = losses.shape[0]
    cdef Py_ssize_t m = losses.shape[1]
    require(losses.shape[2] == m and np.shape(allowed) == (n, m) and np.any(allowed, 1).all())

    cdef double[:, ::1] weights = np.zeros((n, m))
    cdef double[::1] gradient = np.empty(m)
    cdef Py_ssize_t i
    with nogil:
        for i in range(n):
            minimise_on_simplex(&weights[i, 0], &losses[i, 0, 0], &allowed[i, 0], &gradient[0], m)
    return weights.base
