# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The Forecaster's loops. predvar/_forecaster/__init__.py explains the method and its terms.

This file holds the helpers that all the loops share, and includes the loops from three files:

- forecasting_baselines.pxi takes a baseline out of the rows, and adds it back to forecasts.
- forecasting_autoregressions.pxi fits and runs a separate autoregression for each channel.
- forecasting_combination.pxi finds the weights that combine the members' forecasts.

Runs lie end to end in one (n, p) array, and `run_starts[t]` is the first row of the run that holds
row t. An origin is the first row to be forecast. NaN marks an unknown value. The inner loops test
for it with `value == value`, which compilers can vectorise.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan, log, sqrt
from libc.string cimport memcpy

# The loops work on this many columns at a time: enough to fill the vector registers, and few
# enough to stay in the cache.
cdef Py_ssize_t TILE_WIDTH = 128


cdef require(bint condition):
    """Refuse arguments that would make a loop read or write outside an array."""
    if not condition:
        raise ValueError("The arrays do not fit together.")


cdef inline void add_scaled(
    double* out, const double* row, double factor, Py_ssize_t width
) noexcept nogil:
    """out += factor * row"""
    cdef Py_ssize_t j
    for j in range(width):
        out[j] += factor * row[j]


cdef inline void add_products(
    double* out,
    const double* x,
    Py_ssize_t x_stride,
    const double* y,
    Py_ssize_t y_stride,
    Py_ssize_t n_rows,
    Py_ssize_t width,
) noexcept nogil:
    """out += (x * y).sum(axis=0), for x and y of shape (n_rows, width) with these row strides."""
    cdef Py_ssize_t j
    # Four rows are added at a time, which saves three of every four stores.
    while n_rows >= 4:
        for j in range(width):
            out[j] += (x[j] * y[j] + x[j + x_stride] * y[j + y_stride]) + (
                x[j + 2 * x_stride] * y[j + 2 * y_stride]
                + x[j + 3 * x_stride] * y[j + 3 * y_stride]
            )
        x += 4 * x_stride
        y += 4 * y_stride
        n_rows -= 4
    while n_rows > 0:
        for j in range(width):
            out[j] += x[j] * y[j]
        x += x_stride
        y += y_stride
        n_rows -= 1


include "forecasting_baselines.pxi"
include "forecasting_autoregressions.pxi"
include "forecasting_combination.pxi"
