/* Reads the caller's arrays. The loops are written once, with the cell's size and the output's
   precision as constant arguments, and inlining makes a specialised copy for each case. */
#include "staging.h"

#include <stdint.h>

#include "processor.h"

#define INLINE static inline __attribute__((always_inline))

/* Spelled out, because compilers vectorise a sum down a column at less than half the speed. */
typedef double quad __attribute__((vector_size(32)));

double read_cell(const cells *source, ptrdiff_t row, ptrdiff_t column) {
    const char *from = source->data + row * source->row_step + column * source->column_step;
    union {
        char bytes[8];
        double f8; float f4;
        int64_t i8; int32_t i4; int16_t i2; int8_t i1;
        uint64_t u8; uint32_t u4; uint16_t u2; uint8_t u1;
    } cell;
    int size = source->size;
    int is_signed = source->kind == 'i';
    if (source->swapped)
        for (int i = 0; i < size; i++) cell.bytes[i] = from[size - 1 - i];
    else if (size == 8)
        __builtin_memcpy(cell.bytes, from, 8);
    else if (size == 4)
        __builtin_memcpy(cell.bytes, from, 4);
    else
        for (int i = 0; i < size; i++) cell.bytes[i] = from[i];
    if (source->kind == 'f') return size == 8 ? cell.f8 : cell.f4;
    switch (size) {
    case 8: return is_signed ? (double)cell.i8 : (double)cell.u8;
    case 4: return is_signed ? (double)cell.i4 : (double)cell.u4;
    case 2: return is_signed ? cell.i2 : cell.u2;
    default: return is_signed ? cell.i1 : cell.u1;
    }
}

/* `size` is 8 or 4 for a native float, and 0 for a cell that needs the general reader. */
INLINE double fetch(const cells *source, ptrdiff_t row, ptrdiff_t column, const int size) {
    const char *from = source->data + row * source->row_step + column * source->column_step;
    double wide;
    float narrow;
    if (size == 8) {
        __builtin_memcpy(&wide, from, 8);
        return wide;
    }
    if (size == 4) {
        __builtin_memcpy(&narrow, from, 4);
        return narrow;
    }
    return read_cell(source, row, column);
}

INLINE void put(void *restrict out, ptrdiff_t index, double value, const int single) {
    if (single) ((float *)out)[index] = (float)value;
    else ((double *)out)[index] = value;
}

/* Stages one row after another, for an output whose rows are contiguous. */
INLINE void by_rows(cells source, ptrdiff_t rows, ptrdiff_t columns, const double *restrict shift,
                    const double *restrict gain, void *restrict out, ptrdiff_t step,
                    double *restrict sums, double *restrict squares, const int size,
                    const int single) {
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < columns; j++) {
            double value = (fetch(&source, i, j, size) - shift[j]) * gain[j];
            sums[j] += value;
            if (single) squares[j] += value * value;
            put(out, i * step + j, value, single);
        }
}

/* Stages one column after another, for a transposed output. */
INLINE void by_columns(cells source, ptrdiff_t rows, ptrdiff_t columns,
                       const double *restrict shift, const double *restrict gain,
                       void *restrict out, ptrdiff_t step, double *restrict sums,
                       double *restrict squares, const int size, const int single) {
    for (ptrdiff_t j = 0; j < columns; j++) {
        quad partial[2] = {0}, second[2] = {0}; /* separate sums, so that the additions overlap */
        const double centre = shift[j];
        const double factor = gain[j];
        ptrdiff_t i = 0;
        for (; i + 8 <= rows; i += 8)
            for (int half = 0; half < 2; half++) {
                ptrdiff_t top = i + 4 * half;
                quad values = {fetch(&source, top, j, size), fetch(&source, top + 1, j, size),
                               fetch(&source, top + 2, j, size), fetch(&source, top + 3, j, size)};
                values = (values - centre) * factor;
                partial[half] += values;
                second[half] += values * values;
                for (int lane = 0; lane < 4; lane++)
                    put(out, j * step + top + lane, values[lane], single);
            }
        for (; i < rows; i++) {
            double value = (fetch(&source, i, j, size) - shift[j]) * gain[j];
            sums[j] += value;
            if (single) squares[j] += value * value;
            put(out, j * step + i, value, single);
        }
        for (int lane = 0; lane < 8; lane++) {
            sums[j] += partial[lane / 4][lane % 4];
            if (single) squares[j] += second[lane / 4][lane % 4];
        }
    }
}

INLINE void by_layout(cells source, ptrdiff_t rows, ptrdiff_t columns, const double *shift,
                      const double *gain, const staged *out, double *sums, const int size,
                      const int single) {
    /* Each contiguous case is spelled out so that the compiler sees its step and vectorises it. */
#define RUN(loop, step) \
    loop(source, rows, columns, shift, gain, out->data, step, sums, out->squares, size, single)
    if (out->column_step == 1 && size && source.column_step == size) {
        source.column_step = size;
        RUN(by_rows, out->row_step);
    } else if (out->column_step == 1) {
        RUN(by_rows, out->row_step);
    } else if (size && source.row_step == size) {
        source.row_step = size;
        RUN(by_columns, out->column_step);
    } else {
        RUN(by_columns, out->column_step);
    }
}

INLINE void by_type(const cells *source, ptrdiff_t rows, ptrdiff_t columns, const double *shift,
                    const double *gain, const staged *out, double *sums) {
    int size = source->kind == 'f' && !source->swapped ? source->size : 0;
#define CASE(size, single) by_layout(*source, rows, columns, shift, gain, out, sums, size, single)
    if (size == 8 && !out->squares) CASE(8, 0);
    else if (size == 4 && !out->squares) CASE(4, 0);
    else if (size == 8) CASE(8, 1);
    else if (size == 4) CASE(4, 1);
    else if (!out->squares) CASE(0, 0);
    else CASE(0, 1);
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) static void stage_avx2(const cells *source, ptrdiff_t rows,
                                                       ptrdiff_t columns, const double *shift,
                                                       const double *gain, const staged *out,
                                                       double *sums) {
    by_type(source, rows, columns, shift, gain, out, sums);
}
#endif

void stage(const cells *source, ptrdiff_t rows, ptrdiff_t columns, const double *shift,
           const double *gain, const staged *out, double *sums) {
#if defined(__x86_64__)
    if (widest_vectors() >= HAS_AVX2) {
        stage_avx2(source, rows, columns, shift, gain, out, sums);
        return;
    }
#endif
    by_type(source, rows, columns, shift, gain, out, sums);
}

/* Takes four channels at a time, and keeps their last four rows in registers. */
INLINE void own_lags(const double *rows, ptrdiff_t count, ptrdiff_t width, double weight,
                     double *sums) {
    ptrdiff_t j = 0;
    for (; j + 4 <= width; j += 4) {
        quad recent[4], totals[4] = {0};
        for (int lag = 1; lag < 4; lag++)
            __builtin_memcpy(&recent[lag], rows - lag * width + j, sizeof(quad));
        for (ptrdiff_t i = 0; i < count; i++) {
            __builtin_memcpy(&recent[0], rows + i * width + j, sizeof(quad));
            for (int lag = 0; lag < 4; lag++) totals[lag] += recent[0] * recent[lag];
            for (int lag = 3; lag > 0; lag--) recent[lag] = recent[lag - 1];
        }
        for (int lag = 0; lag < 4; lag++)
            for (int lane = 0; lane < 4; lane++)
                sums[lag * width + j + lane] += weight * totals[lag][lane];
    }
    for (; j < width; j++)
        for (ptrdiff_t i = 0; i < count; i++)
            for (int lag = 0; lag < 4; lag++)
                sums[lag * width + j] += weight * rows[i * width + j] * rows[(i - lag) * width + j];
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) static void own_lags_avx2(const double *rows, ptrdiff_t count,
                                                              ptrdiff_t width, double weight,
                                                              double *sums) {
    own_lags(rows, count, width, weight, sums);
}
#endif

void add_own_lags(const double *rows, ptrdiff_t count, ptrdiff_t width, double weight,
                  double *sums) {
#if defined(__x86_64__)
    if (widest_vectors() >= HAS_AVX2) {
        own_lags_avx2(rows, count, width, weight, sums);
        return;
    }
#endif
    own_lags(rows, count, width, weight, sums);
}
