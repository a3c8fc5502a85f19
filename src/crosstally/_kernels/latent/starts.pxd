"""Where the climbs begin. Each `draw_` function is a `DrawStart` whose context is a `Starts`.

Random starts with classes of one size seldom reach a maximum that has a small class, or another set of zeros. A
guided start changes the best point so far, the centre, in one of several ways that lead to those. On small tables
each way finds maxima that the others miss.
"""

from libc.math cimport pow
from libc.stdint cimport int32_t, uint64_t

from common.arena cimport Arena, take_doubles
from common.random cimport Random, random_below, random_stream, uniform
from common.runs cimport copy, fill
from latent.likelihood cimport LEAST_ROOT, Model
from latent.parameters cimport Parameters, set_probabilities
from latent.patterns cimport Items


cdef extern from *:
    # Is added to a uniform draw: a start near 0 takes many EM steps to leave it.
    const double LEAST_DRAW "0.02"
    # A share below the first may be a zero that is approached slowly, and one below the second nearly always is.
    const double SMALL_SHARE "1e-4"
    const double TINY_SHARE "1e-10"
    # The part of each of the centre's probabilities that is the answer's overall rate, so that no zero is kept.
    const double BLUR "0.07"
    # The size of a new small class. A larger one is drawn back to the class that it came from.
    const double SMALL_CLASS "0.04"
    # A probability is pushed towards 0 by this factor: far enough to stay if it should, yet EM can bring it back.
    const double PUSH "0.01"
    # The chance that a class which is seeded with part of a pattern takes each of its answers.
    const double PART_OF_PATTERN "0.6"
    # The chance that each probability is pushed, in a start that tries other zeros.
    const double PUSHED "0.15"
    # An uneven start raises its uniform draws to this power.
    const double UNEVENNESS "4.0"

cdef enum Way:
    SEED_PATTERN   # merge two classes, and begin a small one on a pattern
    SEED_PART      # the same, on some of the pattern's answers
    SPLIT          # merge two classes, and split one by an answer
    OTHER_ZEROS    # push some probabilities towards 0
    UNEVEN         # at random, with probabilities and sizes far from equal
    N_WAYS


cdef struct Starts:
    const Model* model
    uint64_t seed
    Py_ssize_t n_drawn  # in the rounds before this one
    double* centre      # the shares of the best point before this round
    double* rate        # by slot: among the subjects who answered its item
    double* draft       # all probabilities of the start in hand; those of a simplex need not sum to 1


cdef inline Starts lay_out_starts(Arena* arena, const Model* model, uint64_t seed) noexcept nogil:
    return Starts(model, seed, 0, take_doubles(arena, model.parameters.n_free),
                  take_doubles(arena, model.patterns.items.n_slots), take_doubles(arena, model.parameters.n_all))


cdef inline void draw_random(void* context, Py_ssize_t number, double* shares) noexcept nogil:
    """Uniform draws, and classes of one size."""
    cdef const Starts* starts = <Starts*> context
    cdef const Parameters* p = &starts.model.parameters
    cdef Random stream = random_stream(starts.seed, number)
    cdef Py_ssize_t q
    for q in range(p.n_free):
        shares[q] = LEAST_DRAW + uniform(&stream) if p.index[q] < p.first_size else 1.0 / p.n_classes


cdef inline void draw_zeroed(void* context, Py_ssize_t number, double* shares) noexcept nogil:
    """The centre with its small shares at zero, and as start 1 with only its tiny ones."""
    cdef const Starts* starts = <Starts*> context
    cdef Py_ssize_t q
    cdef double least = TINY_SHARE if number else SMALL_SHARE
    for q in range(starts.model.parameters.n_free):
        shares[q] = starts.centre[q] if starts.centre[q] > least else LEAST_ROOT * LEAST_ROOT


cdef inline void draw_guided(void* context, Py_ssize_t number, double* shares) noexcept nogil:
    """The ways take turns. This needs two classes, and `count_rates`."""
    cdef Starts* starts = <Starts*> context
    cdef const Parameters* p = &starts.model.parameters
    cdef Random stream = random_stream(starts.seed, starts.n_drawn + number)
    cdef Way way = <Way> ((starts.n_drawn + number) % N_WAYS)
    cdef Py_ssize_t q, freed
    if way == UNEVEN:
        for q in range(p.n_free):
            shares[q] = LEAST_DRAW * (1 if p.index[q] >= p.first_size else BLUR) + pow(uniform(&stream), UNEVENNESS)
        return
    draft_centre(starts)
    blur_draft(starts)
    if way == OTHER_ZEROS:
        for q in range(p.n_free):
            if p.index[q] < p.first_size and uniform(&stream) < PUSHED:
                starts.draft[p.index[q]] *= PUSH * PUSH
    else:
        freed = random_below(&stream, p.n_classes)
        merge_classes(starts, other_class(&stream, p, freed), freed)
        if way == SPLIT:
            split_class(starts, &stream, other_class(&stream, p, freed), freed)
        else:
            seed_class(starts, &stream, freed, 1 if way == SEED_PATTERN else PART_OF_PATTERN)
    take_draft(starts, shares, LEAST_DRAW * SMALL_SHARE)


cdef inline void find_merged(Starts* starts, Py_ssize_t kept, Py_ssize_t emptied, double* shares) noexcept nogil:
    """The centre with two of its classes as one."""
    draft_centre(starts)
    merge_classes(starts, kept, emptied)
    take_draft(starts, shares, LEAST_ROOT * LEAST_ROOT)


cdef inline void count_rates(Starts* starts) noexcept nogil:
    cdef const Model* model = starts.model
    cdef Items items = model.patterns.items
    cdef Py_ssize_t i, j, slot
    cdef double answered
    fill(starts.rate, items.n_slots, 0)
    for j in range(items.n):
        answered = 0
        for i in range(model.patterns.n):
            slot = model.patterns.slots[i][j]
            if slot < items.n_slots:
                starts.rate[slot] += model.patterns.weight[i]
                answered += model.patterns.weight[i]
        for slot in range(items.first_slot[j], items.first_slot[j + 1] if answered else 0):
            starts.rate[slot] /= answered


cdef inline Py_ssize_t other_class(Random* stream, const Parameters* p, Py_ssize_t c) noexcept nogil:
    return (c + 1 + random_below(stream, p.n_classes - 1)) % p.n_classes


cdef inline void draft_centre(Starts* starts) noexcept nogil:
    cdef const Parameters* p = &starts.model.parameters
    copy(starts.draft, p.probability, p.n_all)
    set_probabilities(p, starts.centre, starts.draft)


cdef inline void take_draft(const Starts* starts, double* shares, double least) noexcept nogil:
    cdef const Parameters* p = &starts.model.parameters
    cdef Py_ssize_t q
    for q in range(p.n_free):
        shares[q] = max(starts.draft[p.index[q]], least)


cdef inline void blur_draft(Starts* starts) noexcept nogil:
    cdef const Parameters* p = &starts.model.parameters
    cdef Py_ssize_t q
    for q in range(p.first_size):
        starts.draft[q] += BLUR * (starts.rate[q // p.n_classes] - starts.draft[q])


cdef inline void merge_classes(Starts* starts, Py_ssize_t kept, Py_ssize_t emptied) noexcept nogil:
    cdef const Parameters* p = &starts.model.parameters
    cdef double* sizes = starts.draft + p.first_size
    cdef double* row
    cdef double size = sizes[kept] + sizes[emptied]
    cdef Py_ssize_t slot
    for slot in range(starts.model.patterns.items.n_slots if size else 0):
        row = starts.draft + slot * p.n_classes
        row[kept] += sizes[emptied] / size * (row[emptied] - row[kept])
    sizes[kept], sizes[emptied] = size, 0


cdef inline const int32_t* random_pattern(const Starts* starts, Random* stream) noexcept nogil:
    return starts.model.patterns.slots[random_below(stream, starts.model.patterns.n)]


cdef inline void seed_class(Starts* starts, Random* stream, Py_ssize_t c, double chance) noexcept nogil:
    """Make c a small class that takes each answer of a pattern with this chance, and else the overall rates."""
    cdef const Parameters* p = &starts.model.parameters
    cdef Items items = starts.model.patterns.items
    cdef const int32_t* pattern = random_pattern(starts, stream)
    cdef Py_ssize_t j, slot
    cdef bint taken
    for j in range(items.n):
        taken = pattern[j] < items.n_slots and uniform(stream) < chance
        for slot in range(items.first_slot[j], items.first_slot[j + 1]):
            starts.draft[slot * p.n_classes + c] = starts.rate[slot] * (BLUR * chance if taken else 1)
        if taken:
            starts.draft[pattern[j] * p.n_classes + c] += 1
    starts.draft[p.first_size + c] = SMALL_CLASS


cdef inline void split_class(Starts* starts, Random* stream, Py_ssize_t whole, Py_ssize_t part) noexcept nogil:
    """Move the subjects of class `whole` who gave some one answer into the empty class `part`."""
    cdef const Parameters* p = &starts.model.parameters
    cdef Items items = starts.model.patterns.items
    cdef const int32_t* pattern = random_pattern(starts, stream)
    cdef Py_ssize_t slot, item = random_below(stream, items.n), n_classes = p.n_classes
    cdef double* sizes = starts.draft + p.first_size
    while pattern[item] >= items.n_slots:
        item = (item + 1) % items.n
    for slot in range(items.n_slots):
        starts.draft[slot * n_classes + part] = starts.draft[slot * n_classes + whole]
    sizes[part] = sizes[whole] * starts.draft[pattern[item] * n_classes + whole]
    sizes[whole] -= sizes[part]
    for slot in range(items.first_slot[item], items.first_slot[item + 1]):
        starts.draft[slot * n_classes + (whole if slot == pattern[item] else part)] *= PUSH
