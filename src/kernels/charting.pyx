"""The monitor's indices on their way to a chart: put on one scale, and smoothed."""

import numpy as np

from libc.math cimport cbrt, isnan, sqrt


cdef double LEAST_FREEDOM = 0.5  # a count of degrees of freedom, less its rounding


cdef double equally_rare(double ratio, double share, double spread) noexcept nogil:
    """Map an index over its mean, with a share of the degrees of freedom, to one with them all.

    The cube root of a scaled chi-squared is nearly normal (Wilson and Hilferty), if it has at least
    one degree of freedom.
    """
    cdef double whole = min(max(spread, 1e-12), 2) / 9
    cdef double part = min(max(spread / share, 1e-12), 2) / 9
    return max(1 - whole + (cbrt(ratio) - 1 + part) * sqrt(whole / part), 1e-3) ** 3


cdef double interpolate(const double[:, :] curve, double x) noexcept nogil:
    """Between the points (curve[0], curve[1]), whose x ascend; level beyond them.

    It is linear in 1 / y, as the mean of an inverse Wishart is in its size.
    """
    cdef Py_ssize_t i
    cdef double along
    for i in range(1, curve.shape[1]):
        if x < curve[0, i]:
            along = max(x - curve[0, i - 1], 0) / (curve[0, i] - curve[0, i - 1])
            return 1 / ((1 - along) / curve[1, i - 1] + along / curve[1, i])
    return curve[1, curve.shape[1] - 1]


def full_scale(const double[:, :] found, const double[:, :] moments, const double[:, :] curve):
    """Return (n, 2) indices, where a row with gaps gets those of a whole row that is as rare.

    `found` begins with the dynamic and the static index, and the degrees of freedom each lost.
    `moments` holds the degrees of freedom, the mean, and the variance over the squared mean of
    the dynamic, static and combined index of whole rows. `curve` holds shares of the degrees of
    freedom, and under them the mean of one degree there, over that in a whole row.
    """
    cdef Py_ssize_t k, j
    cdef double kept, share, usual
    cdef double raw[3]
    cdef double lost[3]
    cdef double mapped[3]
    if found.shape[1] < 4 or moments.shape[0] != 3 or moments.shape[1] != 3:
        raise ValueError("The arrays have the wrong shapes.")
    if curve.shape[0] != 2 or curve.shape[1] < 1:
        raise ValueError("The curve has no points.")
    result = np.empty((found.shape[0], 2))
    cdef double[:, ::1] out = result
    with nogil:
        for k in range(found.shape[0]):
            out[k, 0], out[k, 1] = found[k, 0], found[k, 1]
            if not found[k, 2] + found[k, 3] > 1e-9:
                continue
            raw[0], raw[1], raw[2] = found[k, 0], found[k, 1], found[k, 0] + found[k, 1]
            lost[0], lost[1], lost[2] = found[k, 2], found[k, 3], found[k, 2] + found[k, 3]
            for j in range(3):
                kept = moments[0, j] - lost[j]
                mapped[j] = moments[1, j] + raw[j]  # the usual value, if nothing is left of it
                if kept > LEAST_FREEDOM and moments[1, j] > 0 and not isnan(raw[j]):
                    share = kept / moments[0, j]
                    usual = moments[1, j] * share * interpolate(curve, share)
                    mapped[j] = moments[1, j] * equally_rare(raw[j] / usual, share, moments[2, j])
            # The alarm rests on the combined index, so its parts are made to add up to it.
            share = mapped[2] / (mapped[0] + mapped[1]) if mapped[0] + mapped[1] > 0 else 1
            out[k, 0], out[k, 1] = share * mapped[0], share * mapped[1]
    return result


def smooth(double[:, :] values, double[::1] state, double weight):
    """Replace each value by its column's mean so far, `state`, which a NaN leaves as it was."""
    cdef Py_ssize_t i, j
    if values.shape[1] != state.shape[0]:
        raise ValueError("The state needs one value for each column.")
    with nogil:
        for i in range(values.shape[0]):
            for j in range(values.shape[1]):
                if not isnan(values[i, j]):
                    state[j] = values[i, j] = (1 - weight) * state[j] + weight * values[i, j]


def count_repeats(
    const double[:, ::1] values,
    double[::1] last,
    double[::1] current,
    double[::1] longest,
    const double[::1] allowed,
):
    """Carry each channel's run of repeats on, and tell whether one has just passed `allowed`."""
    cdef Py_ssize_t i, j, p = values.shape[1]
    cdef bint passed = False
    if not p == last.shape[0] == current.shape[0] == longest.shape[0] == allowed.shape[0]:
        raise ValueError("Expected one count for each channel.")
    with nogil:
        for i in range(values.shape[0]):
            for j in range(p):
                if values[i, j] == last[j]:
                    current[j] += 1
                    longest[j] = max(longest[j], current[j])
                    passed |= current[j] - 1 <= allowed[j] < current[j]
                elif values[i, j] == values[i, j]:  # not a gap
                    last[j] = values[i, j]
                    current[j] = 0
    return passed
