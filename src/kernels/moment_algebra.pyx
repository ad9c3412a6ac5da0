"""The sum of lagged moments that were taken about different shifts and in different units.

This is what lets `Moments` of chunks, folds and resampled blocks be added up.
"""

from predvar._core.workspace cimport Matrix, Workspace, at, view


def add_moments(part, double weight, shift, unit, row_sums, sums, products, bint fresh):
    """Add `weight` times the `Moments` `part` to `row_sums`, `sums` and `products`, in place.

    Those three hold sums of z = (y - shift) / unit, over as many lags as they have room for. With
    `fresh`, they are overwritten instead. A unit of 0 gives z = 0.
    """
    cdef Matrix new_shift = view(shift)
    cdef Matrix new_unit = view(unit)
    cdef Matrix total_rows = view(row_sums)
    cdef Matrix total_sums = view(sums)
    cdef Matrix total = view(products)
    cdef Matrix gain, offset, halfway
    cdef Matrix old_shift = view(part.shift)
    cdef Matrix old_unit = view(part.unit)
    cdef Matrix old_rows = view(part.row_sums)
    cdef Matrix old_sums = view(part.sums)
    cdef Matrix old = view(part.products)
    cdef Py_ssize_t p = old_shift.columns
    cdef Py_ssize_t size = total.rows
    cdef Py_ssize_t i, j
    cdef double n_rows = part.n_rows
    cdef double n = part.n_windows
    cdef double scale, row_halfway, row_offset
    cdef double* out
    cdef double* source
    cdef Workspace work = Workspace()
    if not (
        p == new_shift.columns == new_unit.columns == total_rows.columns
        and total_sums.columns == total.columns == size <= old.rows
    ):
        raise ValueError("The moments do not match.")
    work.new(&gain, 1, size)
    work.new(&offset, 1, size)
    work.new(&halfway, 1, size)
    # In terms of the part's own z, the new one is gain * z + offset. Over n windows, the new
    # products are therefore outer(gain, gain) * old + outer(halfway, offset) + outer(offset,
    # halfway), where halfway = gain * old_sums + n * offset / 2.
    with nogil:

        for i in range(size):
            j = i % p
            scale = new_unit.data[j]
            gain.data[i] = old_unit.data[j] / scale if scale > 0 else 0
            offset.data[i] = (old_shift.data[j] - new_shift.data[j]) / scale if scale > 0 else 0
            halfway.data[i] = gain.data[i] * old_sums.data[i] + n / 2 * offset.data[i]
            total_sums.data[i] = (0 if fresh else total_sums.data[i]) + weight * (
                halfway.data[i] + n / 2 * offset.data[i]
            )
            if i < p:
                total_rows.data[i] = (0 if fresh else total_rows.data[i]) + weight * (
                    gain.data[i] * old_rows.data[i] + n_rows * offset.data[i]
                )
        for i in range(size):
            out = at(total, i, 0)
            source = at(old, i, 0)
            scale = weight * gain.data[i]
            row_halfway = weight * halfway.data[i]
            row_offset = weight * offset.data[i]
            for j in range(size):
                out[j] = (0 if fresh else out[j]) + (
                    scale * (gain.data[j] * source[j])
                    + (row_halfway * offset.data[j] + row_offset * halfway.data[j])
                )
