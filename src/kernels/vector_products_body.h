/* The two skinny products of vector_products.h. vector_products.c includes this file once for each
   kind of vector, after defining:

     NAMED(name)     the name with this kind's suffix
     TARGET          the attribute that enables its instructions
     REAL, LANES     the type of a vector's cells, and their number
     HEIGHT, WIDTH   the sides of a tile, which is a block of sums that stays in registers
     TOTAL(v)        the sum of a vector's cells

   and, where they exist:

     WIDEN(p, count)     a load of floats into a vector of doubles
     MASKED(operation)   a masked load or store, which ends a row; otherwise scalars end it
     ADD_TOTALS          a faster TOTAL, of four vectors at once

   A tile's sizes and `single`, which says that A holds floats, are constants once the functions
   are inlined, so their loops unroll. `ahead` points at cells of A to prefetch for a later tile. */
#define INLINE TARGET static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 6")
#define VECTOR NAMED(vector)
#define CELL(a, index) (single ? ((const float *)(a))[index] : ((const REAL *)(a))[index])
#define SHIFT(a, count) ((const char *)(a) + (count) * (single ? 4 : sizeof(REAL)))
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define AHEAD (HEIGHT / 2) /* the cache lines that a tile asks for in each step */

/* Runs TILE(columns) over the k rows of X, in groups of at most WIDTH and of nearly equal size. */
#define PLAN_GROUPS                                                                               \
    const int n_groups = (int)(k + WIDTH - 1) / WIDTH;                                            \
    const int least = n_groups ? (int)k / n_groups : 0;                                           \
    const int n_larger = (int)k - least * n_groups
#define FOR_EACH_GROUP(TILE)                                                                      \
    for (ptrdiff_t c = 0, group = 0; group < n_groups; group++) {                                 \
        int size = least + (group < n_larger);                                                    \
        if (WIDTH >= 6 && size == 6) TILE(LEAST(6, WIDTH));                                       \
        else if (WIDTH >= 5 && size == 5) TILE(LEAST(5, WIDTH));                                  \
        else if (size == 4) TILE(4);                                                              \
        else if (size == 3) TILE(3);                                                              \
        else if (size == 2) TILE(2);                                                              \
        else TILE(1);                                                                             \
        c += size;                                                                                \
    }

typedef REAL VECTOR __attribute__((vector_size(sizeof(REAL) * LANES)));

/* Reads `count` cells, which is LANES unless vectors are masked; the other lanes are 0. */
INLINE VECTOR NAMED(load)(const void *a, ptrdiff_t index, int count, const int single) {
    VECTOR value;
#ifdef WIDEN
    if (single) return WIDEN((const float *)a + index, count);
#endif
#ifdef MASKED
    if (count < LANES) return MASKED(maskz_loadu)((1u << count) - 1, (const REAL *)a + index);
#endif
    __builtin_memcpy(&value, (const REAL *)a + index, sizeof value);
    return value;
}

INLINE void NAMED(store)(REAL *out, VECTOR value, int count) {
#ifdef MASKED
    if (count < LANES) MASKED(mask_storeu)(out, (1u << count) - 1, value);
    else
#endif
        __builtin_memcpy(out, &value, sizeof value);
}

/* out[c, i] += the dot product of X[c] and A[i], for i < rows and c < columns. */
INLINE void NAMED(dots_tile)(const void *a, ptrdiff_t lda, ptrdiff_t n, const REAL *x,
                             ptrdiff_t ldx, REAL *out, ptrdiff_t ldo, const void *ahead,
                             const int rows, const int columns, const int single) {
    VECTOR sums[HEIGHT][WIDTH] = {0}, values[HEIGHT];
    ptrdiff_t j = 0;
#define ADD_PRODUCTS(count)                                                                       \
    UNROLL for (int i = 0; i < rows; i++) values[i] = NAMED(load)(a, i * lda + j, count, single); \
    UNROLL for (int c = 0; c < columns; c++) {                                                    \
        VECTOR weight = NAMED(load)(x, c * ldx + j, count, 0);                                    \
        UNROLL for (int i = 0; i < rows; i++) sums[i][c] += values[i] * weight;                   \
    }
    for (; j + LANES <= n; j += LANES) {
        UNROLL for (int i = 0; i < AHEAD; i++) __builtin_prefetch(SHIFT(ahead, i * lda + j), 0, 2);
        ADD_PRODUCTS(LANES)
    }
#ifdef MASKED
    if (j < n) {
        ADD_PRODUCTS((n - j) % LANES)
        j = n;
    }
#endif
#ifdef ADD_TOTALS
    if (rows == 4) {
        UNROLL for (int c = 0; c < columns; c++)
            ADD_TOTALS(out + c * ldo, sums[0][c], sums[1][c], sums[2][c], sums[3][c]);
        return;
    }
#endif
    UNROLL for (int c = 0; c < columns; c++)
        UNROLL for (int i = 0; i < rows; i++) out[c * ldo + i] += TOTAL(sums[i][c]);
    for (; j < n; j++)
        UNROLL for (int c = 0; c < columns; c++)
            UNROLL for (int i = 0; i < rows; i++)
                out[c * ldo + i] += CELL(a, i * lda + j) * x[c * ldx + j];
}

/* out += X A' */
INLINE void NAMED(dots)(const void *a, ptrdiff_t lda, ptrdiff_t m, ptrdiff_t n, const REAL *x,
                        ptrdiff_t ldx, ptrdiff_t k, REAL *out, ptrdiff_t ldo, const int single) {
    const ptrdiff_t span = 2048; /* columns at a time, so that X stays in cache */
    PLAN_GROUPS;
    for (ptrdiff_t j = 0; j < n; j += span) {
        ptrdiff_t width = LEAST(span, n - j);
        ptrdiff_t i = 0;
#define DOTS(rows, columns)                                                                       \
    NAMED(dots_tile)(SHIFT(a, i * lda + j), lda, width, x + c * ldx + j, ldx, out + c * ldo + i,  \
                     ldo, SHIFT(a, LEAST(i + 2 * HEIGHT + group * AHEAD % HEIGHT, m - 1) * lda + j), \
                     rows, columns, single)
#define ALL_ROWS(columns) DOTS(HEIGHT, columns)
#define TWO_ROWS(columns) DOTS(2, columns)
#define ONE_ROW(columns) DOTS(1, columns)
        /* With tiles of three rows, the last four rows go as two and two, not three and one. */
        for (; m - i >= HEIGHT && (HEIGHT > 3 || m - i != 4); i += HEIGHT) FOR_EACH_GROUP(ALL_ROWS)
        for (; m - i >= 2; i += 2) FOR_EACH_GROUP(TWO_ROWS)
        if (i < m) FOR_EACH_GROUP(ONE_ROW)
    }
}

/* out[c] += X[c] A, for c < columns, over a strip of A that is `vectors` vectors wide. */
INLINE void NAMED(combine_tile)(const void *a, ptrdiff_t lda, ptrdiff_t m, const REAL *x,
                                ptrdiff_t ldx, REAL *out, ptrdiff_t ldo, const void *ahead,
                                int count, const int vectors, const int columns, const int single) {
    VECTOR sums[HEIGHT][WIDTH], values[HEIGHT];
    UNROLL for (int c = 0; c < columns; c++)
        UNROLL for (int v = 0; v < vectors; v++)
            sums[v][c] = NAMED(load)(out, c * ldo + v * LANES, count, 0);
    for (ptrdiff_t i = 0; i < m; i++) {
        UNROLL for (int v = 0; v < AHEAD; v++)
            __builtin_prefetch(SHIFT(ahead, i * lda + v * LANES), 0, 2);
        UNROLL for (int v = 0; v < vectors; v++)
            values[v] = NAMED(load)(a, i * lda + v * LANES, count, single);
        UNROLL for (int c = 0; c < columns; c++)
            UNROLL for (int v = 0; v < vectors; v++) sums[v][c] += values[v] * x[c * ldx + i];
    }
    UNROLL for (int c = 0; c < columns; c++)
        UNROLL for (int v = 0; v < vectors; v++)
            NAMED(store)(out + c * ldo + v * LANES, sums[v][c], count);
}

/* out += X A */
INLINE void NAMED(combine)(const void *a, ptrdiff_t lda, ptrdiff_t m, ptrdiff_t n, const REAL *x,
                           ptrdiff_t ldx, ptrdiff_t k, REAL *out, ptrdiff_t ldo,
                           const int single) {
    /* Rows at a time. Memory streams best with few, the more so the less there is to compute. */
    ptrdiff_t band = (k + 3) / 4 * 4;
    if (m <= 24 || k > 20) band = 24;
    else if (k <= 4) band = 8;
    PLAN_GROUPS;
    for (ptrdiff_t i = 0; i < m; i += band) {
        ptrdiff_t height = LEAST(band, m - i);
        ptrdiff_t next = LEAST(i + band, m - height); /* the first row to prefetch */
        ptrdiff_t j = 0;
#define COMBINE(count, vectors, columns)                                                          \
    NAMED(combine_tile)(SHIFT(a, i * lda + j), lda, height, x + c * ldx + i, ldx,                 \
                        out + c * ldo + j, ldo,                                                   \
                        SHIFT(a, next * lda + j + group * AHEAD % HEIGHT * LANES), count,         \
                        vectors, columns, single)
#define ALL_VECTORS(columns) COMBINE(LANES, HEIGHT, columns)
#define TWO_VECTORS(columns) COMBINE(LANES, 2, columns)
#define ONE_VECTOR(columns) COMBINE(LANES, 1, columns)
#define SHORT_VECTOR(columns) COMBINE((n - j) % LANES, 1, columns)
        for (; j + HEIGHT * LANES <= n; j += HEIGHT * LANES) FOR_EACH_GROUP(ALL_VECTORS)
        for (; j + 2 * LANES <= n; j += 2 * LANES) FOR_EACH_GROUP(TWO_VECTORS)
        for (; j + LANES <= n; j += LANES) FOR_EACH_GROUP(ONE_VECTOR)
#ifdef MASKED
        if (j < n) FOR_EACH_GROUP(SHORT_VECTOR)
#else
        for (; j < n; j++)
            for (ptrdiff_t c = 0; c < k; c++) {
                REAL sum = 0;
                for (ptrdiff_t row = i; row < i + height; row++)
                    sum += x[c * ldx + row] * CELL(a, row * lda + j);
                out[c * ldo + j] += sum;
            }
#endif
    }
}

#define EXPORT(operation, suffix, single)                                                         \
    TARGET static void NAMED(operation##_##suffix)(const void *a, ptrdiff_t lda, ptrdiff_t m,     \
                                                   ptrdiff_t n, const void *x, ptrdiff_t ldx,     \
                                                   ptrdiff_t k, void *out, ptrdiff_t ldo) {       \
        NAMED(operation)(a, lda, m, n, x, ldx, k, out, ldo, single);                              \
    }
EXPORT(dots, plain, 0)
EXPORT(combine, plain, 0)
#ifdef WIDEN
EXPORT(dots, widening, 1)
EXPORT(combine, widening, 1)
#endif

#undef NAMED
#undef REAL
#undef LANES
#undef WIDEN
#undef TOTAL
#undef ADD_TOTALS
#undef MASKED
