/* Compiles vector_products_body.h once for each kind of vector, and chooses among them at run time. */
#include "vector_products.h"

#include "processor.h"

#define KERNEL_SET(set)                                                                           \
    static const kernel_set set = {                                                               \
        #set,                                                                                     \
        {dots_plain_##set, dots_widening_##set, dots_plain_##set##_float},                        \
        {combine_plain_##set, combine_widening_##set, combine_plain_##set##_float},               \
    };

#define TARGET
#define HEIGHT 3
#define WIDTH 4

#define NAMED(name) name##_portable
#define REAL double
#define LANES 2
#define WIDEN(p, count) ((NAMED(vector)){(p)[0], (p)[1]})
#define TOTAL(v) ((v)[0] + (v)[1])
#include "vector_products_body.h"

#define NAMED(name) name##_portable_float
#define REAL float
#define LANES 4
#define TOTAL(v) ((v)[0] + (v)[1] + (v)[2] + (v)[3])
#include "vector_products_body.h"

KERNEL_SET(portable)

#if defined(__x86_64__)
#include <immintrin.h>
#ifdef _MSC_VER /* clang-cl leaves out what the command line does not enable; the order matters */
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <avx512fintrin.h>
#include <avx512vlintrin.h>
#endif

#undef TARGET
#define TARGET __attribute__((target("avx2,fma")))

TARGET static inline double total_of_doubles(__m256d v) {
    __m128d half = _mm256_castpd256_pd128(v) + _mm256_extractf128_pd(v, 1);
    return half[0] + half[1];
}

TARGET static inline float total_of_floats(__m256 v) {
    __m128 half = _mm256_castps256_ps128(v) + _mm256_extractf128_ps(v, 1);
    half += _mm_movehl_ps(half, half);
    return half[0] + half[1];
}

#define NAMED(name) name##_avx2
#define REAL double
#define LANES 4
#define WIDEN(p, count) _mm256_cvtps_pd(_mm_loadu_ps(p))
#define TOTAL(v) total_of_doubles(v)
#include "vector_products_body.h"

#define NAMED(name) name##_avx2_float
#define REAL float
#define LANES 8
#define TOTAL(v) total_of_floats(v)
#include "vector_products_body.h"

KERNEL_SET(avx2)

#undef TARGET
#undef HEIGHT
#undef WIDTH
#define TARGET __attribute__((target("avx512f,avx512vl,avx2,fma")))
#define HEIGHT 4
#define WIDTH 6

/* out[i] += the total of the i-th vector. Four at once need a third of the shuffles. */
TARGET static inline void add_totals(double *out, __m512d a, __m512d b, __m512d c, __m512d d) {
    __m512d first = _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
    __m512d second = _mm512_unpacklo_pd(c, d) + _mm512_unpackhi_pd(c, d);
    __m512d both = _mm512_shuffle_f64x2(first, second, 0x44);
    both += _mm512_shuffle_f64x2(first, second, 0xee);
    both = _mm512_shuffle_f64x2(both, both, 0xd8);
    __m256d totals = _mm512_castpd512_pd256(both) + _mm512_extractf64x4_pd(both, 1);
    _mm256_storeu_pd(out, _mm256_loadu_pd(out) + totals);
}

#define NAMED(name) name##_avx512
#define REAL double
#define LANES 8
#define MASKED(operation) _mm512_##operation##_pd
#define WIDEN(p, count) _mm512_cvtps_pd(_mm256_maskz_loadu_ps((1u << (count)) - 1, p))
#define TOTAL(v) _mm512_reduce_add_pd(v)
#define ADD_TOTALS add_totals
#include "vector_products_body.h"

#define NAMED(name) name##_avx512_float
#define REAL float
#define LANES 16
#define MASKED(operation) _mm512_##operation##_ps
#define TOTAL(v) _mm512_reduce_add_ps(v)
#include "vector_products_body.h"

KERNEL_SET(avx512)
#endif

const kernel_set *supported_kernels(int index) {
#if defined(__x86_64__)
    if (widest_vectors() >= HAS_AVX512 && index-- == 0) return &avx512;
    if (widest_vectors() >= HAS_AVX2 && index-- == 0) return &avx2;
#endif
    return index == 0 ? &portable : NULL;
}
