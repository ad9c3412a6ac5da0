"""The monitor's loops over rows: rescaling rows with gaps, smoothing, and counting repeats.

_monitor/chart.py and _monitor/frozen.py say what they are for.
"""

import numpy as np

from libc.math cimport INFINITY, cbrt, isinf, isnan, sqrt

from predvar._core.workspace cimport Matrix, view

# An index with fewer degrees of freedom than this has none left but for rounding errors.
cdef double MIN_FREEDOM = 0.5
# A row that lost fewer degrees of freedom than this is whole but for rounding errors.
cdef double MIN_LOST_FREEDOM = 1e-9
# The relative variance of a chi-squared with one degree of freedom. Wilson and Hilferty's
# approximation fails above it.
cdef double WILSON_HILFERTY_LIMIT = 2
# This floor only prevents a division by zero.
cdef double MIN_RELATIVE_VARIANCE = 1e-12
# This floor keeps a rescaled index above 0, so that the two parts can be scaled to their sum.
cdef double MIN_CUBE_ROOT = 1e-3


# How one index is distributed over whole rows of normal operation.
cdef struct Distribution:
    double freedom
    double mean
    double relative_variance


cdef double cube_root_variance(double relative_variance) noexcept nogil:
    """Return the variance v of the cube root of a scaled chi-squared whose mean is 1.

    That root is nearly normal, with the mean 1 - v (Wilson and Hilferty, 1931).
    """
    return min(max(relative_variance, MIN_RELATIVE_VARIANCE), WILSON_HILFERTY_LIMIT) / 9


cdef double match_quantile(double ratio, double share, double relative_variance) noexcept nogil:
    """Return the index of a whole row, over its mean, that is as rare as `ratio`.

    `ratio` is an index over its mean in a row that has this share of the degrees of freedom.
    """
    cdef double whole_variance = cube_root_variance(relative_variance)
    cdef double partial_variance = cube_root_variance(relative_variance / share)
    cdef double deviation = cbrt(ratio) - 1 + partial_variance
    cdef double root = 1 - whole_variance + deviation * sqrt(whole_variance / partial_variance)
    return max(root, MIN_CUBE_ROOT) ** 3


cdef double interpolate(Matrix shares, Matrix factors, double share) noexcept nogil:
    """Return the factor of a `GapCorrection` at this share. It is constant beyond the ends.

    The reciprocal is interpolated, as that of an inverse Wishart's mean is linear in its size.
    """
    cdef Py_ssize_t i
    cdef double fraction
    for i in range(1, shares.columns):
        if share < shares.data[i]:
            fraction = max(share - shares.data[i - 1], 0) / (shares.data[i] - shares.data[i - 1])
            return 1 / ((1 - fraction) / factors.data[i - 1] + fraction / factors.data[i])
    return factors.data[shares.columns - 1]


cdef double rescale_index(
    double index, double lost_freedom, Distribution whole, Matrix shares, Matrix factors
) noexcept nogil:
    """Return the index of a whole row that is as rare as this one of a row with gaps."""
    cdef double freedom = whole.freedom - lost_freedom
    cdef double share, expected
    if not (freedom > MIN_FREEDOM and whole.mean > 0) or isnan(index):
        return whole.mean + index  # nothing is left of the index, so it takes its usual value
    share = freedom / whole.freedom
    expected = whole.mean * share * interpolate(shares, factors, share)
    return whole.mean * match_quantile(index / expected, share, whole.relative_variance)


cdef Matrix vector_view(object array, Py_ssize_t length) except *:
    cdef Matrix result = view(array)
    if result.rows != 1 or result.columns != length:
        raise ValueError(f"Expected a vector of length {length}.")
    return result


def rescale_to_whole_rows(indices, freedom, mean, relative_variance, gap_correction):
    """Give each row with gaps the indices of a whole row that is just as rare.

    Parameters
    ----------
    indices : Indices
        The raw indices of n rows, and the degrees of freedom that they lost.
    freedom, mean, relative_variance : PerIndex
        The distribution of each index over whole rows.
    gap_correction : GapCorrection

    Returns
    -------
    dynamic, static : arrays of shape (n,)
    """
    cdef Py_ssize_t n_rows = len(indices.dynamic)
    cdef Matrix shares = view(gap_correction.shares)
    cdef Matrix factors = vector_view(gap_correction.factors, shares.columns)
    if shares.columns < 1:
        raise ValueError("The gap correction has no points.")
    cdef Distribution of_dynamic = Distribution(
        freedom.dynamic, mean.dynamic, relative_variance.dynamic
    )
    cdef Distribution of_static = Distribution(
        freedom.static, mean.static, relative_variance.static
    )
    cdef Distribution of_combined = Distribution(
        freedom.combined, mean.combined, relative_variance.combined
    )
    dynamic_result = indices.dynamic.copy()
    static_result = indices.static.copy()
    cdef double* dynamic = vector_view(dynamic_result, n_rows).data
    cdef double* static = vector_view(static_result, n_rows).data
    cdef double* dynamic_lost = vector_view(indices.dynamic_lost, n_rows).data
    cdef double* static_lost = vector_view(indices.static_lost, n_rows).data
    cdef Py_ssize_t k
    cdef double lost, combined, total
    with nogil:
        for k in range(n_rows):
            lost = dynamic_lost[k] + static_lost[k]
            if not lost > MIN_LOST_FREEDOM:
                continue
            combined = rescale_index(dynamic[k] + static[k], lost, of_combined, shares, factors)
            dynamic[k] = rescale_index(dynamic[k], dynamic_lost[k], of_dynamic, shares, factors)
            static[k] = rescale_index(static[k], static_lost[k], of_static, shares, factors)
            # The alarm rests on the combined index, so its parts are made to add up to it.
            total = dynamic[k] + static[k]
            if total > 0:
                dynamic[k] *= combined / total
                static[k] *= combined / total
    return dynamic_result, static_result


def ewma(values, double mean, double weight, double cap=INFINITY):
    """Replace (n,) values by their exponentially weighted moving average, and return its last.

    The average starts at `mean`. The newest value enters with `weight`, and counts for at most
    `cap`. A NaN stays NaN, and leaves the average as it was.
    """
    cdef Matrix series = vector_view(values, len(values))
    cdef Py_ssize_t i
    with nogil:
        for i in range(series.columns):
            if not isnan(series.data[i]):
                mean = (1 - weight) * mean + weight * min(series.data[i], cap)
                series.data[i] = mean
    return mean


def ewma_of_columns(double[:, :] values, double weight):
    """Do `ewma` on each column of (n, p) values, starting at 0 and with no cap."""
    cdef double[::1] means = np.zeros(values.shape[1])
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(values.shape[0]):
            for j in range(values.shape[1]):
                if not isnan(values[i, j]):
                    means[j] = (1 - weight) * means[j] + weight * values[i, j]
                    values[i, j] = means[j]


def has_bad_cell(values, *, bint allow_gaps):
    """Tell whether float64 values in C order hold an infinity, or a NaN that is not allowed.

    On one row this is several times quicker than NumPy.
    """
    cdef Matrix cells = view(values)
    cdef Py_ssize_t i
    for i in range(cells.rows * cells.columns):
        if isinf(cells.data[i]) or (isnan(cells.data[i]) and not allow_gaps):
            return True
    return False


cdef class RepeatCounter:
    """Counts how many times in a row each channel has repeated its value. Gaps are skipped.

    `allowed` is (p,), the number of repeats that is normal for each channel.
    """

    cdef readonly object allowed
    cdef readonly object longest  # (p,) the most repeats so far; the caller may zero it
    cdef object current  # (p,) the repeats of the latest value
    cdef object latest  # (p,) that value
    cdef Matrix allowed_view, longest_view, current_view, latest_view

    def __init__(self, allowed):
        self.allowed = np.array(allowed, float)
        self.longest = np.zeros(len(allowed))
        self.current = np.zeros(len(allowed))
        self.latest = np.full(len(allowed), np.nan)
        self.allowed_view = vector_view(self.allowed, len(allowed))
        self.longest_view = view(self.longest)
        self.current_view = view(self.current)
        self.latest_view = view(self.latest)

    def __reduce__(self):
        return RepeatCounter, (self.allowed,), (self.longest, self.current, self.latest)

    def __setstate__(self, state):
        self.longest[:], self.current[:], self.latest[:] = state

    def add(self, values):
        """Count (n, p) float64 rows in C order, and tell whether a count just passed `allowed`."""
        cdef Matrix rows = view(values)
        cdef double* allowed = self.allowed_view.data
        cdef double* longest = self.longest_view.data
        cdef double* current = self.current_view.data
        cdef double* latest = self.latest_view.data
        cdef Py_ssize_t i, j
        cdef double value
        cdef bint has_passed = False
        if rows.columns != self.allowed_view.columns:
            raise ValueError("Expected one count for each channel.")
        with nogil:
            for i in range(rows.rows):
                for j in range(rows.columns):
                    value = rows.data[i * rows.columns + j]
                    if value == latest[j]:
                        current[j] += 1
                        longest[j] = max(longest[j], current[j])
                        has_passed |= current[j] - 1 <= allowed[j] < current[j]
                    elif not isnan(value):
                        latest[j] = value
                        current[j] = 0
        return has_passed
