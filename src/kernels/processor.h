/* Which vectors this x86-64 processor, and its operating system, can use. The compilers' own
   __builtin_cpu_supports needs a runtime library that clang-cl does not link. */
#ifndef PREDVAR_PROCESSOR_H
#define PREDVAR_PROCESSOR_H
#if defined(__x86_64__)
#include <cpuid.h>

enum { HAS_SSE2 = 1, HAS_AVX2 /* with FMA */, HAS_AVX512 /* F and VL */ };

/* The bits of XCR0 that are set if the operating system saves these registers. */
enum { SAVES_AVX = 0x6, SAVES_AVX512 = 0xe0 };

static inline int ask_processor(void) {
    unsigned a, b, c, d, saved, unused;
    const unsigned avx = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned avx512 = bit_AVX512F | bit_AVX512VL;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & avx) != avx) return HAS_SSE2;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
    if ((saved & SAVES_AVX) != SAVES_AVX) return HAS_SSE2;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return HAS_SSE2;
    if ((saved & SAVES_AVX512) != SAVES_AVX512 || (b & avx512) != avx512) return HAS_AVX2;
    return HAS_AVX512;
}

/* Asks once, because a virtual machine takes microseconds to answer. */
static inline int widest_vectors(void) {
    static _Atomic int known;
    if (!known) known = ask_processor();
    return known;
}

#endif
#endif
