"""Pairs of the triangle as bits: how a vectorised pass hands its finds to a scalar loop."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import inline, kernel, loop
from torchgl._fused.simd import LANES, bits, count_bits, load, lowest_bit

WORD = 64


class Marks(NamedTuple):
    """The words that have a bit set, each with the row and the column of its bit 0."""

    words: ndarray
    origins: ndarray


@kernel
def allocate(n: int) -> Marks:
    """Room for every pair of n nodes."""
    room = n * (n - 1) // 2 // WORD + n
    return Marks(np.empty(room, np.int64), np.empty(room, np.int64))


@loop
def screen(w: ndarray, z: ndarray, bound: ndarray, members: Marks) -> int:
    """Mark the edges, and the pairs whose two bounds pass 2z. Return their number."""
    n, kept, size, end = len(bound), 0, 0, 0
    for i in range(n - 1):
        end += n - 1 - i
        own = bound[i]
        for first in range(i + 1, n, WORD):
            word = 0
            for lane in range(0, WORD, LANES):
                left = n - first - lane
                if left <= 0:
                    break
                distances = load(z, end - left, left)
                near = load(bound, n - left, left) + own > distances + distances
                word |= bits(near | (load(w, end - left, left) > 0)) << lane
            if n - first < WORD:
                word &= (1 << (n - first)) - 1
            members.words[np.uint64(kept)], members.origins[np.uint64(kept)] = word, i << 32 | first
            kept += word != 0
            size += count_bits(word)
    return size


@inline
def pop(marks: Marks, at: int) -> tuple[int, int, int]:
    """Take the next pair out of word `at`. Return its row, its column, and the word to go on with.

    This makes one flat loop over the pairs, where loops of unpredictable length would be slow.
    """
    word, origin = marks.words[np.uint64(at)], marks.origins[np.uint64(at)]
    rest = marks.words[np.uint64(at)] = word & (word - 1)
    return origin >> 32, (origin & 0xFFFFFFFF) + lowest_bit(word), at + (rest == 0)


@inline
def position(n: int, row: int, col: int) -> np.uint64:
    """The index of a pair in w and z."""
    return np.uint64(((row * (2 * n - 3 - row)) >> 1) + col - 1)
