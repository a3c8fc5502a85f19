"""A formula's design from the values of its factors, and what the rows of each fit hold."""

from libc.math cimport NAN, fabs
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles, take_indices
from rows.strings cimport prefetch

import numpy as np


cdef extern from *:
    const double NO_PIVOT "1e-9"  # codings are of order 1, so less than this is what rounding left of 0


cdef enum:
    BLOCK = 256      # rows that are gathered together, and stay in the first cache while their columns are made
    ROWS_AHEAD = 32  # between asking for a row's memory and using it
    MISSING = 1
    EMPTY = 2

#: Marks of a row of the design that is NaN throughout, or 0.
MISSING_ROW, EMPTY_ROW = MISSING, EMPTY


cdef struct Source:  # one of the three is not NULL
    const double* numbers
    const int32_t* narrow
    const int64_t* wide


cdef class Sources:
    """Columns of doubles, or of codes with 32 or 64 bits."""

    cdef Source* sources
    cdef Py_ssize_t n_sources
    cdef object owners

    cdef hold(self, list arrays):
        cdef const double[::1] numbers
        cdef const int32_t[::1] narrow
        cdef const int64_t[::1] wide
        cdef uint8_t[::1] memory = np.zeros((len(arrays) + 1) * sizeof(Source), np.uint8)
        self.owners, self.sources, self.n_sources = (arrays, memory), <Source*> &memory[0], len(arrays)
        for i, array in enumerate(arrays):
            if array.dtype.kind == "f":
                numbers = array
                self.sources[i].numbers = &numbers[0]
            elif array.itemsize == 4:
                narrow = array
                self.sources[i].narrow = &narrow[0]
            else:
                wide = array
                self.sources[i].wide = &wide[0]


cdef inline int64_t code_at(const Source* source, int64_t row) noexcept nogil:
    return source.narrow[row] if source.narrow != NULL else source.wide[row]


cdef class Recipe(Sources):
    """Each column of a design is a scale times some atoms.

    An atom is a pair: a source of numbers and -1; or a source of codes, and where in `tables` code 0 finds its value.
    """

    cdef const double[::1] tables
    cdef double[::1] scales
    cdef int64_t[::1] first_atom, atom_source, atom_table

    def __init__(self, *, list sources, const double[::1] tables, list columns):
        self.hold(sources)
        atoms = [atom for _, own in columns for atom in own]
        self.tables, self.scales = tables, np.array([scale for scale, _ in columns], np.float64)
        self.first_atom = np.array([0, *[len(own) for _, own in columns]], np.int64).cumsum()
        self.atom_source = np.array([source for source, _ in atoms], np.int64)
        self.atom_table = np.array([table for _, table in atoms], np.int64)

    def work_size(self):
        cdef Arena arena = counting_arena()
        lay_out(&arena, self.n_sources)
        return arena.used


cdef struct Gathered:  # BLOCK rows of each source, in whichever is of its kind
    double* numbers
    int64_t* codes


cdef Gathered lay_out(Arena* arena, Py_ssize_t n_sources) noexcept nogil:
    return Gathered(take_doubles(arena, n_sources * BLOCK), take_indices(arena, n_sources * BLOCK))


cdef void gather(const Source* source, const int64_t* order, Py_ssize_t first, Py_ssize_t n, Py_ssize_t end,
                 double* numbers, int64_t* codes) noexcept nogil:
    cdef Py_ssize_t i
    if source.numbers == NULL:
        if order != NULL and source.narrow != NULL:
            for i in range(n):
                prefetch(source.narrow, order[min(first + i + ROWS_AHEAD, end - 1)] * sizeof(int32_t))
                codes[i] = source.narrow[order[first + i]]
        else:
            for i in range(n):
                codes[i] = code_at(source, first + i if order == NULL else order[first + i])
    elif order == NULL:
        for i in range(n):
            numbers[i] = source.numbers[first + i]
    else:
        for i in range(n):
            prefetch(source.numbers, order[min(first + i + ROWS_AHEAD, end - 1)] * sizeof(double))
            numbers[i] = source.numbers[order[first + i]]


def design_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Recipe recipe, const int64_t[::1] order,
                 const uint8_t[::1] blank, double[:, ::1] out):
    """Fill the rows [start, stop) of `out`, from those of the sources that `order` gives unless it is None."""
    cdef Arena arena = open_arena(work)
    cdef Gathered block = lay_out(&arena, recipe.n_sources)
    cdef double[BLOCK] column
    cdef Py_ssize_t i, j, atom, n, at, p = out.shape[1]
    cdef const int64_t* rows = NULL
    cdef const double* table
    cdef uint8_t mark
    cdef bint blanks = blank is not None
    check_capacity(&arena)
    if order is not None:
        rows = &order[0]
    with nogil:
        while start < stop:
            n = min(stop - start, BLOCK)
            for j in range(recipe.n_sources):
                gather(&recipe.sources[j], rows, start, n, stop, block.numbers + j * BLOCK, block.codes + j * BLOCK)
            for j in range(p):
                for i in range(n):
                    column[i] = recipe.scales[j]
                for atom in range(recipe.first_atom[j], recipe.first_atom[j + 1]):
                    at = recipe.atom_source[atom] * BLOCK
                    if recipe.atom_table[atom] < 0:
                        for i in range(n):
                            column[i] *= block.numbers[at + i]
                    else:
                        table = &recipe.tables[recipe.atom_table[atom]]
                        for i in range(n):  # a level's 0 stays 0 beside an infinite number, which shows elsewhere
                            column[i] = 0 if table[block.codes[at + i]] == 0 else column[i] * table[block.codes[at + i]]
                for i in range(n):
                    out[start + i, j] = column[i]
            for i in range(n if blanks else 0):
                mark = blank[start + i if rows == NULL else rows[start + i]]
                for j in range(p if mark else 0):
                    out[start + i, j] = NAN if mark == MISSING else 0
            start += n


cdef class Census(Sources):
    """The rows of each fit, the crossings of codes whose cells are looked for there, and the numbers to average.

    Fit k has `sizes[k]` rows from `starts[k]` on: those of the sources, or those entries of `order` unless it is None.
    It uses those that `blank` does not mark, and whose entry of `y` from `y_starts[k]` on is not NaN; either may be None.
    A crossing is a list of pairs: a source, and how many codes it has. The first varies fastest.
    """

    cdef const int64_t[::1] order, starts, sizes, y_starts
    cdef const uint8_t[::1] blank
    cdef const double[::1] y
    cdef int64_t[::1] first_part, part_source, part_size, averaged
    cdef bint ordered, blanks, responds

    def __init__(self, *, list sources, list crossings, list averaged, const int64_t[::1] order,
                 const int64_t[::1] starts, const int64_t[::1] sizes, const uint8_t[::1] blank, const double[::1] y,
                 const int64_t[::1] y_starts):
        self.hold(sources)
        self.order, self.starts, self.sizes, self.blank, self.y, self.y_starts = order, starts, sizes, blank, y, y_starts
        self.ordered, self.blanks, self.responds = order is not None, blank is not None, y is not None
        self.first_part = np.array([0, *[len(own) for own in crossings]], np.int64).cumsum()
        self.part_source = np.array([source for own in crossings for source, _ in own], np.int64)
        self.part_size = np.array([size for own in crossings for _, size in own], np.int64)
        self.averaged = np.array(averaged, np.int64)

    cdef inline int64_t row_in_use(self, Py_ssize_t k, Py_ssize_t i) noexcept nogil:
        """-1 if the fit does not use it."""
        cdef int64_t row = self.order[self.starts[k] + i] if self.ordered else self.starts[k] + i
        if self.responds and self.y[self.y_starts[k] + i] != self.y[self.y_starts[k] + i]:
            return -1
        return -1 if self.blanks and self.blank[row] else row

    cdef void find_cells(self, Py_ssize_t k, uint8_t* present, Py_ssize_t n_cells) noexcept nogil:
        cdef Py_ssize_t i, crossing, part, n_absent = n_cells
        cdef int64_t row, cell, first, stride
        memset(present, 0, n_cells)
        for i in range(self.sizes[k]):
            row, first = self.row_in_use(k, i), 0
            for crossing in range(self.first_part.shape[0] - 1 if row >= 0 else 0):
                cell, stride = first, 1
                for part in range(self.first_part[crossing], self.first_part[crossing + 1]):
                    cell += stride * code_at(&self.sources[self.part_source[part]], row)
                    stride *= self.part_size[part]
                n_absent -= 1 - present[cell]
                present[cell], first = 1, first + stride
            if not n_absent:
                return
        if n_absent == n_cells:  # a fit with no rows fails on its own
            memset(present, 1, n_cells)

    cdef double average(self, Py_ssize_t k, const double* numbers) noexcept nogil:
        cdef Py_ssize_t i, n = 0, last = self.starts[k] + self.sizes[k] - 1
        cdef int64_t row
        cdef double total = 0
        for i in range(self.sizes[k]):
            if self.ordered:
                prefetch(numbers, self.order[min(self.starts[k] + i + ROWS_AHEAD, last)] * sizeof(double))
            row = self.row_in_use(k, i)
            if row >= 0:
                total, n = total + numbers[row], n + 1
        return total / n if n else NAN


def census_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Census census, uint8_t[:, ::1] present,
                 double[:, ::1] means):
    """Mark the cells of each crossing, one after another, in which a fit has a row; and average its numbers."""
    cdef Py_ssize_t j, k
    with nogil:
        for k in range(start, stop):
            census.find_cells(k, &present[k, 0], present.shape[1])
            for j in range(means.shape[1]):
                means[k, j] = census.average(k, census.sources[census.averaged[j]].numbers)


def null_space_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] vectors,
                     const int64_t[::1] cells, const uint8_t[:, ::1] present, double[:, :, ::1] basis,
                     int64_t[:, ::1] pivots):
    """Reduce, for each pattern k, the vectors whose cell is absent from it, taking pivots from the last column back.

    ``basis[k, i]`` then ends in a 1 at the column ``pivots[k, i]``. They come in as 0 and -1, with a row to spare.
    """
    cdef Py_ssize_t i, j, k, v, rank, last, width = vectors.shape[1]
    cdef double* row
    cdef double size, share
    with nogil:
        for k in range(start, stop):
            rank = 0
            for v in range(vectors.shape[0]):
                if present[k, cells[v]]:
                    continue
                row, size, last = &basis[k, rank, 0], 0, -1
                for j in range(width):
                    row[j], size = vectors[v, j], max(size, fabs(vectors[v, j]))
                for i in range(rank):
                    share = row[pivots[k, i]]
                    for j in range(pivots[k, i] + 1 if share != 0 else 0):
                        row[j] -= share * basis[k, i, j]
                for j in range(width):
                    if fabs(row[j]) <= NO_PIVOT * size:
                        row[j] = 0
                    else:
                        last = j
                if last >= 0:
                    share = row[last]
                    for j in range(last + 1):
                        row[j] /= share
                    pivots[k, rank], rank = last, rank + 1
