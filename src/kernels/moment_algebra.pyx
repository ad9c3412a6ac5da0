"""Lagged moments about another shift and in another unit, weighted and added up."""

from predvar._core.workspace cimport Matrix, Workspace, at, view


def add_moments(part, double weight, shift, unit, row_sums, sums, products, bint fresh):
    """Add `weight` times the moments `part` to the last three arrays; `fresh` clears them first.

    Those are sums of z = (y - shift) / unit, over as many lags as they have room for. A unit of 0
    gives z = 0.
    """
    cdef Matrix new_shift = view(shift), new_unit = view(unit), total_rows = view(row_sums)
    cdef Matrix total_sums = view(sums), total = view(products), gain, offset, halfway
    cdef Matrix old_shift = view(part.shift), old_unit = view(part.unit)
    cdef Matrix old_rows = view(part.row_sums), old_sums = view(part.sums)
    cdef Matrix old = view(part.products)
    cdef Py_ssize_t i, j, p = old_shift.columns, size = total.rows
    cdef double n_rows = part.n_rows, n = part.n_windows, scale, near, far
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
            out, source = at(total, i, 0), at(old, i, 0)
            scale = weight * gain.data[i]
            near, far = weight * halfway.data[i], weight * offset.data[i]
            for j in range(size):
                out[j] = (0 if fresh else out[j]) + (
                    scale * (gain.data[j] * source[j])
                    + (near * offset.data[j] + far * halfway.data[j])
                )
