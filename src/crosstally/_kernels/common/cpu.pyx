"""The vector paths that this processor can run."""

cdef extern from "cpu.h":
    """
    /* clang-cl does not link the library behind __builtin_cpu_supports, so there we ask the processor. */
    #if defined(__clang__) && defined(_MSC_VER) && defined(__x86_64__)
    /* Whether it has these bits of CPUID leaf 7, and the system saves these registers of XCR0. */
    static int ct_supports(unsigned features, unsigned registers) {
        const unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28;
        unsigned a, b, c, d;
        __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "0"(0), "2"(0));
        if (a < 7) return 0;
        __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "0"(1), "2"(0));
        if ((c & fma_osxsave_avx) != fma_osxsave_avx) return 0;
        __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
        if ((a & registers) != registers) return 0;
        __asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "0"(7), "2"(0));
        return (b & features) == features;
    }
    #define ct_has_avx2() ct_supports(1u << 5, 0x06)
    #define ct_has_avx512() ct_supports(1u << 5 | 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31, 0xe6) /* F, DQ, BW, VL */
    #endif
    """
    bint ct_has_avx2()
    bint ct_has_avx512()
    bint ct_has_neon()


def supported():
    """Their names, slowest first."""
    paths = {"baseline": True, "avx2": ct_has_avx2(), "avx512": ct_has_avx512(), "neon": ct_has_neon()}
    return [name for name, present in paths.items() if present]
