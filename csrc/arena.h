/* A thread's workspace, handed out piece by piece, so that kernels never allocate.
 *
 * An arena with no memory only counts: running a kernel's layout on one gives the size to ask the
 * runner for. So does an arena that is full: it gives NULL for each piece past its capacity.
 * The first CT_ARENA_HEAD doubles belong to the runner, which sets the first of them to ask a long
 * fit to stop. Under AddressSanitizer a poisoned gap follows each piece.
 */
#ifndef CT_ARENA_H
#define CT_ARENA_H

#include <stddef.h>

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#define CT_ARENA_GAP 8
#else
#define ASAN_POISON_MEMORY_REGION(at, bytes) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(at, bytes) ((void)0)
#define CT_ARENA_GAP 0
#endif

#define CT_ARENA_HEAD 8

typedef struct {
    double *base;
    ptrdiff_t used, capacity; /* in doubles */
} ct_arena;

static inline ct_arena ct_arena_over(double *work, ptrdiff_t capacity) {
    return (ct_arena){work, CT_ARENA_HEAD, capacity};
}

/* Room for n items of `size` bytes, on a cache line of its own and not cleared. */
static inline void *ct_take(ct_arena *arena, ptrdiff_t n, ptrdiff_t size) {
    ptrdiff_t bytes = n * size, doubles = (bytes + 63) / 64 * 8 + CT_ARENA_GAP;
    double *piece = arena->base && doubles <= arena->capacity - arena->used ? arena->base + arena->used : NULL;
    arena->used += doubles;
    if (piece) {
        ASAN_POISON_MEMORY_REGION(piece, doubles * 8);
        ASAN_UNPOISON_MEMORY_REGION(piece, bytes);
    }
    return piece;
}

static inline int ct_interrupted(const ct_arena *arena) { return *(const volatile double *)arena->base != 0; }

#endif
