"""Pairs of the triangle as bits: how a vectorised pass hands its finds to a scalar loop."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, kernel, loop
from torchgl._kernels.simd import LANES, bits, count_bits, load, lowest_bit, prefetch

WORD = 64  # bits
PREFETCHED = 3  # pairs of a word whose weights are fetched early
STRIPE = 2**16  # pairs that stay in the second-level cache
NARROW_STRIPE = 2**13  # and in the first


class Marks(NamedTuple):
    """The words that have a bit set, each with the row and the column of its bit 0."""

    words: ndarray
    origins: ndarray
    row: ndarray  # the bits of one row, LANES to an entry, on their way to `words`


@kernel
def allocate(pairs: int, rows: int) -> Marks:
    """Room for this many pairs, in up to this many rows."""
    room = pairs // WORD + rows + 1
    row = np.empty((rows + WORD) // LANES + 1, np.uint16)
    return Marks(np.empty(room, np.int64), np.empty(room, np.int64), row)


@loop
def stripe_end(n: int, first: int, stop: int, pairs: int) -> int:
    """The row after those from `first` that hold up to this many pairs, or one row."""
    return min(first + max(pairs // (n - 1 - first), 1), stop)


@inline
def _tail_mask(left: int) -> int:
    """The bits of a word that lie within a row with this many pairs left."""
    return (1 << left) - 1 if left < WORD else -1


@loop
def screen(w: ndarray, z: ndarray, bound: ndarray, top: int, bottom: int, members: Marks) -> int:
    """Mark the edges in these rows, and the pairs whose two bounds pass 2z. Return their number."""
    n = len(bound)
    kept = 0
    size = 0
    end = np.int64(position(n, top, top + 1))
    for i in range(top, bottom):
        end += n - 1 - i
        bound_i = bound[i]
        for first in range(i + 1, n, WORD):
            word = 0
            for lane in range(0, WORD, LANES):
                left = n - first - lane
                if left <= 0:
                    break
                distances = load(z, end - left, left)
                near = load(bound, n - left, left) + bound_i > distances + distances
                word |= bits(near | (load(w, end - left, left) > 0)) << lane
            word &= _tail_mask(n - first)
            kept = push(members, kept, i, first, word)
            size += count_bits(word)
    return size


@inline
def push(marks: Marks, at: int, row: int, col: int, word: int) -> int:
    """Write a word, whose bit 0 is the pair (row, col). Return the next place, with no branch."""
    marks.words[np.uint64(at)] = word
    marks.origins[np.uint64(at)] = (row << 32) + col
    return at + (word != 0)


@inline
def note(marks: Marks, k: int, lanes: int) -> None:
    """Keep the bits of a row's vector k. Beside a closure, numba would drop this store as dead."""
    marks.row[np.uint64(k)] = lanes


@inline
def push_row(marks: Marks, at: int, n: int, row: int, col: int, w: ndarray) -> int:
    """Push what was noted, from `col` on, and start to fetch its weights. Return the next place."""
    start = at
    origin = np.int64(position(n, row, 0)) - (row << 32)
    for first in range(col, n, WORD):
        word: Any = 0
        k = (first - col) // LANES
        for part in range(WORD // LANES):
            word |= np.int64(marks.row[np.uint64(k + part)]) << (part * LANES)
        at = push(marks, at, row, first, word & _tail_mask(n - first))
    for k in range(start, at):
        word = marks.words[np.uint64(k)]
        first = origin + marks.origins[np.uint64(k)]
        for _ in range(PREFETCHED):  # a fixed number, as a loop over the bits would be mispredicted
            prefetch(w, first + lowest_bit(word))
            rest = word & (word - 1)
            word = rest if rest else word
    return at


@inline
def pop(marks: Marks, at: int) -> tuple[int, int, int]:
    """Take the next pair out of word `at`. Return its row, its column, and the word to go on with.

    This makes one flat loop over the pairs, where loops of unpredictable length would be slow.
    """
    word = marks.words[np.uint64(at)]
    pair = marks.origins[np.uint64(at)] + lowest_bit(word)
    rest = word & (word - 1)
    marks.words[np.uint64(at)] = rest
    return pair >> 32, pair & 0xFFFFFFFF, at + (rest == 0)


@inline
def position(n: int, row: int, col: int) -> np.uint64:
    """The index of a pair in w and z."""
    return np.uint64(((row * (2 * n - 3 - row)) >> 1) + col - 1)
