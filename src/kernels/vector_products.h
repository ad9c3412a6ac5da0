/* Products of a large matrix A with a few vectors, for which BLAS spends its time packing.
   All matrices are row-major; lda, ldx and ldo count elements. */
#ifndef PREDVAR_VECTOR_PRODUCTS_H
#define PREDVAR_VECTOR_PRODUCTS_H

#include <stddef.h>

/* A is m x n; X and out have k rows. */
typedef void (*skinny_kernel)(const void *a, ptrdiff_t lda, ptrdiff_t m, ptrdiff_t n,
                              const void *x, ptrdiff_t ldx, ptrdiff_t k, void *out, ptrdiff_t ldo);

/* Of each kernel, [0] is all double, [1] reads a float A, and [2] is all float. */
typedef struct {
    const char *name;
    skinny_kernel dots[3];    /* out (k x m) += X (k x n) A' */
    skinny_kernel combine[3]; /* out (k x n) += X (k x m) A */
} kernel_set;

/* The sets that this processor can run, fastest first; NULL past the last. */
const kernel_set *supported_kernels(int index);

#endif
