"""Seeded random numbers, for starting values and for draws: SplitMix64 (Steele, Lea and Flood, 2014).

A stream depends on its seed and its number alone, so neither the batch nor the threads can change a fit's draws.
"""

from libc.stdint cimport uint64_t


cdef struct Random:
    uint64_t state


cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    """A bijection in which every bit of x reaches every bit of the answer."""
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL
    return x ^ (x >> 31)


cdef inline Random random_stream(uint64_t seed, uint64_t number) noexcept nogil:
    return Random(scramble(scramble(seed) + number))


cdef inline uint64_t random_bits(Random* stream) noexcept nogil:
    stream.state += 0x9e3779b97f4a7c15ULL
    return scramble(stream.state)


cdef inline double uniform(Random* stream) noexcept nogil:
    """In [0, 1), from the top 53 bits."""
    return (random_bits(stream) >> 11) / <double> (1ULL << 53)


cdef inline Py_ssize_t random_below(Random* stream, Py_ssize_t n) noexcept nogil:
    """One of 0, ..., n - 1. Their chances differ from 1 / n by about 2^-53 at most."""
    return <Py_ssize_t> (uniform(stream) * n)
