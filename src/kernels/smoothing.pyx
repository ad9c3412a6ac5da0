"""Exponentially weighted means down the rows."""

from libc.math cimport isnan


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
