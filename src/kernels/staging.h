/* Copies a block of the user's array, of any real type and layout, into a clean buffer. */
#ifndef PREDVAR_STAGING_H
#define PREDVAR_STAGING_H

#include <stddef.h>

typedef struct {
    const char *data;
    ptrdiff_t row_step, column_step; /* in bytes; any sign */
    char kind;                       /* NumPy's: 'f', 'i' or 'u' */
    char size;                       /* bytes in a cell */
    char swapped;
} cells;

typedef struct {
    void *data;
    ptrdiff_t row_step, column_step; /* in elements */
    double *squares; /* if given, the cells are floats, and their columns' squares are added here */
} staged;

double read_cell(const cells *source, ptrdiff_t row, ptrdiff_t column);

/* out[i, j] = (source[i, j] - shift[j]) * gain[j], and sums[j] += the sum of that over i. */
void stage(const cells *source, ptrdiff_t rows, ptrdiff_t columns, const double *shift,
           const double *gain, const staged *out, double *sums);

/* sums[lag, j] += weight * the sum over `count` rows i of rows[i, j] * rows[i - lag, j], for lags 0
   to 3. The three rows before `rows` must exist. Rows of both are `width` apart. */
void add_own_lags(const double *rows, ptrdiff_t count, ptrdiff_t width, double weight, double *sums);

#endif
