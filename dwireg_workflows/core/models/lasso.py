"""Non-negative L1-regularised least squares over atoms that are nowhere negative, by a quick active set.

The method is that of Lawson and Hanson (Solving Least Squares Problems, 1974). The inverse of the admitted columns'
Gram matrix is updated as each comes or goes, and the matrix itself is in single precision. That is sound only because
such atoms cannot cancel, which bounds the weights.
"""

import math
from typing import Any

import numpy as np

from dwireg_workflows._compute.kernels import inline, kernel
from dwireg_workflows._compute.lanes import WIDTH, larger, load, splat, store
from dwireg_workflows._compute.threads import in_blocks
from dwireg_workflows.core.data.image import floats

_BLOCK = 256
_SPAN = 4 * WIDTH
"""So many columns are scanned at once, which keeps the processor from waiting on one running sum."""
_DEPENDENT = 1e-7
"""The least squared sine between a column and the admitted ones: the rounding of single precision."""
_ROUNDING = 1e-6
"""Gains below this share of the signal's length are rounding."""


def solve_lasso(
    design: np.ndarray, signals: np.ndarray, penalty: float, slack: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row s of ``signals``, the w >= 0 that minimises |s - design w|^2 + penalty sum(w).

    A column's gain is half the rate at which its weight would lower that cost. The search ends once no gain exceeds
    ``slack`` times the root mean square of the residual: most later steps would only fit noise.

    Returns compressed rows: how many weights each has, their columns, and their values.
    """
    capacity, share = min(design.shape) + 1, slack / math.sqrt(len(design))
    design = floats(np.pad(design, [(0, 0), (0, -design.shape[1] % _SPAN)]))
    gram = floats(design.T.astype(float) @ design)

    def solve(block: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = floats(signals[block])
        targets, energies = values @ design, np.einsum("ng,ng->n", values, values)
        targets -= np.float32(penalty / 2)
        counts, room = np.empty(len(values), np.int32), len(values) * capacity
        columns, weights = np.empty(room, np.int16), np.empty(room, np.float32)
        used = _solve(gram, targets, energies, float(penalty), share, counts, columns, weights)
        return counts, columns[:used].copy(), weights[:used].copy()

    counts, columns, weights = zip(*in_blocks(solve, len(signals), _BLOCK), strict=True)
    return np.concatenate(counts), np.concatenate(columns), np.concatenate(weights)


@kernel
def _solve(
    gram: Any, targets: Any, energies: Any, penalty: float, slack: float, counts: Any, atoms: Any, values: Any
) -> int:
    """Raise the weight that gains most while the admitted ones give way, and drop any that reaches zero meanwhile."""
    capacity, used = len(atoms) // len(targets), 0
    gains = np.empty(len(gram) + WIDTH, np.float32)
    columns, weights = np.empty(capacity, np.intp), np.empty(capacity)
    inverse, overlaps, giving = np.empty((capacity, capacity)), np.empty(capacity), np.empty(capacity)
    for n in range(len(targets)):
        count = 0
        for _ in range(20 * capacity):
            best, misfit = _most_gainful(gram, targets, n, columns, weights, count, gains), float(energies[n])
            for i in range(count):
                misfit -= weights[i] * (targets[n, columns[i]] + penalty)
            gain, weight = float(gains[best]), 0.0
            if count == capacity or not gain > math.sqrt(max(slack**2 * misfit, _ROUNDING**2 * energies[n])):
                break
            while True:
                # The mix of the admitted columns that is nearest to the new one, and the square of what it misses.
                novelty = float(gram[best, best])
                for j in range(count):
                    overlaps[j] = gram[best, columns[j]]
                for i in range(count):
                    share = 0.0
                    for j in range(count):
                        share += inverse[i, j] * overlaps[j]
                    giving[i], novelty = share, novelty - share * overlaps[i]
                novelty = max(novelty, _DEPENDENT * gram[best, best])
                step, leaving = gain / novelty, -1
                for i in range(count):
                    if weights[i] < step * giving[i]:
                        step, leaving = weights[i] / giving[i], i
                for i in range(count):
                    weights[i] = max(weights[i] - step * giving[i], 0.0)
                gain, weight = gain - step * novelty, weight + step
                if leaving < 0:
                    break
                count -= 1
                _drop(inverse, leaving, count)
                columns[leaving], weights[leaving] = columns[count], weights[count]
            _admit(inverse, giving, novelty, count)
            columns[count], weights[count] = best, weight
            count += 1
        for i in range(count):
            atoms[used + i], values[used + i] = columns[i], weights[i]
        counts[n], used = count, used + count
    return used


@inline
def _most_gainful(gram: Any, targets: Any, n: int, columns: Any, weights: Any, count: int, gains: Any) -> int:
    """Fill ``gains``, and say which is largest. Its spare lanes at the end take each lane's largest."""
    size, top = len(gram), splat(-np.inf)
    for first in range(0, size, _SPAN):
        a, b, c, d = _load_span(targets, n * size + first)
        for k in range(count):
            (p, q, r, s), weight = _load_span(gram, columns[k] * size + first), splat(weights[k])
            a, b, c, d = a - weight * p, b - weight * q, c - weight * r, d - weight * s
        store(gains, first, a)
        store(gains, first + WIDTH, b)
        store(gains, first + 2 * WIDTH, c)
        store(gains, first + 3 * WIDTH, d)
        top = larger(top, larger(larger(a, b), larger(c, d)))
    store(gains, size, top)
    best, most = 0, gains[size]
    for lane in range(WIDTH):
        best, most = (lane, gains[size + lane]) if gains[size + lane] > most else (best, most)
    for column in range(best, size, WIDTH):
        best = column if gains[np.uintp(column)] == most else best
    return best


@inline
def _load_span(array: Any, at: int) -> Any:
    return load(array, at), load(array, at + WIDTH), load(array, at + 2 * WIDTH), load(array, at + 3 * WIDTH)


@inline
def _admit(inverse: Any, giving: Any, novelty: float, count: int) -> None:
    for j in range(count):
        share = giving[j] / novelty
        for i in range(count):
            inverse[j, i] += share * giving[i]
        inverse[j, count] = inverse[count, j] = -share
    inverse[count, count] = 1 / novelty


@inline
def _drop(inverse: Any, leaving: int, last: int) -> None:
    """The last column takes the place of the one that leaves."""
    for j in range(last + 1):
        if j != leaving:
            share = inverse[j, leaving] / inverse[leaving, leaving]
            for i in range(last + 1):
                inverse[j, i] -= share * inverse[leaving, i]
    for i in range(last + 1):
        inverse[leaving, i] = inverse[last, i]
    for j in range(last):
        inverse[j, leaving] = inverse[j, last]
