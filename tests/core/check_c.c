/* The C kernels and threads against plain loops, with no Python: .ci/cross runs this on other
   platforms. Whole numbers keep every sum exact, whatever its order and precision. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "staging.h"
#include "threads.h"
#include "vector_products.h"

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))

static int n_passed, n_failed;

static void expect(int holds, const char *what, int first, int second, int third) {
    if (holds) n_passed++;
    else if (n_failed++ < 20) printf("FAILED %s (%d, %d, %d)\n", what, first, second, third);
}

static double get(const void *values, int index, int single) {
    return single ? ((const float *)values)[index] : ((const double *)values)[index];
}

static void *random_values(int count, int single) {
    void *values = malloc(count * (single ? sizeof(float) : sizeof(double)));
    for (int i = 0; i < count; i++)
        if (single) ((float *)values)[i] = rand() % 17 - 8;
        else ((double *)values)[i] = rand() % 17 - 8;
    return values;
}

/* Rows are longer than the product, and what lies beyond it must be left alone. */
static void check_product(const kernel_set *set, int dots, int kind, int m, int n, int k) {
    int inner = dots ? n : m, outer = dots ? m : n, single = kind == 2, same = 1;
    int lda = n + 1, ldx = inner + 3, ldo = outer + 2;
    void *a = random_values(m * lda, kind > 0), *x = random_values(k * ldx, single);
    void *out = random_values(k * ldo, single);
    double *expected = malloc(k * ldo * sizeof(double));
    for (int c = 0; c < k; c++)
        for (int j = 0; j < ldo; j++) {
            expected[c * ldo + j] = get(out, c * ldo + j, single);
            for (int i = 0; j < outer && i < inner; i++)
                expected[c * ldo + j] += get(x, c * ldx + i, single) *
                                         get(a, dots ? j * lda + i : i * lda + j, kind > 0);
        }
    (dots ? set->dots : set->combine)[kind](a, lda, m, n, x, ldx, k, out, ldo);
    for (int i = 0; i < k * ldo; i++) same &= get(out, i, single) == expected[i];
    expect(same, set->name, m, n, k);
    free(a), free(x), free(out), free(expected);
}

enum { ROWS = 21, COLUMNS = 11 };

static void check_staging(char kind, int size, int swapped, int by_columns, int single) {
    char bytes[1 + ROWS * COLUMNS * 8], *data = bytes + 1; /* unaligned */
    double values[ROWS][COLUMNS], shift[COLUMNS], gain[COLUMNS], buffer[ROWS * COLUMNS];
    double sums[COLUMNS] = {0}, squares[COLUMNS] = {0};
    int row_step = by_columns ? 1 : COLUMNS, column_step = by_columns ? ROWS : 1, same = 1;
    cells source = {data, row_step * size, column_step * size, kind, size, swapped};
    staged out = {buffer, row_step, column_step, single ? squares : NULL};
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j < COLUMNS; j++) {
            int64_t whole = kind == 'u' ? rand() % 256 : rand() % 256 - 128;
            double wide = values[i][j] = whole;
            float narrow = whole;
            const char *from = kind != 'f' ? (char *)&whole : size == 8 ? (char *)&wide : (char *)&narrow;
            char *to = data + i * source.row_step + j * source.column_step;
            for (int byte = 0; byte < size; byte++) to[swapped ? size - 1 - byte : byte] = from[byte];
            shift[j] = j, gain[j] = 0.5;
        }
    stage(&source, ROWS, COLUMNS, shift, gain, &out, sums);
    for (int j = 0; j < COLUMNS; j++) {
        for (int i = 0; i < ROWS; i++) {
            double value = (values[i][j] - j) / 2;
            same &= get(buffer, i * row_step + j * column_step, single) == value;
            sums[j] -= value, squares[j] -= single * value * value;
        }
        same &= sums[j] == 0 && squares[j] == 0;
    }
    expect(same, "staging", kind, size, swapped);
}

enum { MOST_PARTS = 100 };

typedef struct {
    int n_threads, all_meet;
    _Atomic int n_arrived, n_faults, times_done[MOST_PARTS], busy[MOST_PARTS];
} tally;

static void do_part(void *context, int part, int thread) {
    tally *self = context;
    double start = monotonic_seconds();
    if (thread >= self->n_threads || self->busy[thread]++) self->n_faults++;
    self->n_arrived++;
    while (self->all_meet && self->n_arrived < self->n_threads && !self->n_faults)
        if (monotonic_seconds() > start + 30) self->n_faults++;
    /* A helper that ends long after the caller, which by then sleeps. */
    while (self->all_meet && thread == 1 && monotonic_seconds() < start + 0.1) continue;
    self->busy[thread]--;
    self->times_done[part]++;
}

/* With `all_meet`, no part ends until every thread has one, so they must really run at once. */
static void check_threads(int n_parts, int n_threads, int all_meet) {
    tally seen = {.n_threads = n_threads, .all_meet = all_meet};
    int once = 1;
    run_parts(do_part, &seen, n_parts, n_threads);
    for (int part = 0; part < MOST_PARTS; part++) once &= seen.times_done[part] == (part < n_parts);
    expect(once && !seen.n_faults, "threads", n_parts, n_threads, all_meet);
}

int main(void) {
    const int heights[] = {1, 2, 4, 7, 29}, widths[] = {1, 3, 8, 17, 67, 2051}, few[] = {1, 2, 5, 6, 11};
    const kernel_set *set;
    for (int index = 0; (set = supported_kernels(index)) != NULL; index++) {
        printf("%s, ", set->name);
        for (int variant = 0; variant < 6; variant++)
            for (int m = 0; m < COUNT(heights); m++)
                for (int n = 0; n < COUNT(widths); n++)
                    for (int k = 0; k < COUNT(few); k++)
                        check_product(set, variant & 1, variant / 2, heights[m], widths[n], few[k]);
    }
    for (const char *kind = "fiu"; *kind; kind++)
        for (int size = *kind == 'f' ? 4 : 1; size <= 8; size *= 2)
            for (int bits = 0; bits < 8; bits++)
                check_staging(*kind, size, bits & 1, bits >> 1 & 1, bits >> 2);
    for (int run = 0; run < 200; run++) check_threads(1 + run % MOST_PARTS, 1 + run % 7, 0);
    check_threads(2, 2, 1);
    check_threads(9, 9, 1);
    expect(physical_bytes() > 1e7 && physical_bytes() < 1e15, "memory", 0, 0, 0);
    printf("staging and threads: %d checks hold, %d do not\n", n_passed, n_failed);
    return n_failed > 0;
}
