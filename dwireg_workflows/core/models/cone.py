"""Least squares under linear inequalities, solved exactly by the dual active-set method.

Goldfarb and Idnani (1983), Mathematical Programming 27:1-33. In coordinates that make the cost a distance, the solution
is the point of a cone that is nearest to the unconstrained fit.
"""

import math
from typing import Any

import numpy as np

from dwireg_workflows._compute import lanes
from dwireg_workflows._compute.kernels import inline, kernel
from dwireg_workflows._compute.lanes import WIDTH, load, splat, store, total
from dwireg_workflows._compute.threads import in_blocks
from dwireg_workflows.core.data.image import floats

_BLOCK = 256
_TOLERANCE = 2e-6
"""How far a point may lie outside the cone, as a share of its length."""
_DEPENDENT = 1e-9
"""The squared sine below which a constraint counts as a combination of the active ones."""


def solve_in_cone(design: np.ndarray, ridge: float, constraints: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """For each row s of ``signals``, the x that minimises |s - design x|^2 + ridge |x|^2 with constraints x >= 0."""
    whitening = np.linalg.inv(np.linalg.cholesky(design.T @ design + ridge * np.eye(design.shape[1])))
    normals = constraints @ whitening.T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    operators = lanes.padded(normals), lanes.padded(normals.T)
    forward, size = lanes.padded(design @ whitening.T), len(whitening)
    out = np.empty((len(signals), size), np.float32)

    def solve(rows: slice) -> None:
        points = floats(signals[rows]) @ forward
        lengths = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)
        points /= lengths
        _project(*operators, points)
        out[rows] = points[:, :size] @ whitening * lengths

    in_blocks(solve, len(signals), _BLOCK)
    return out


@kernel
def _project(normals: Any, transposed: Any, points: Any) -> None:
    """Move each unit point to the cone: meet the most violated constraint, and free any that no longer push back.

    The first ``active`` rows of ``frame`` are the dual basis of the active normals, and the rest are an orthonormal
    basis of the directions that remain free.
    """
    size, width = len(transposed), normals.shape[1]
    frame, step = np.empty((size, width), np.float32), np.zeros((1, width), np.float32)
    slacks = np.empty(transposed.shape[1], np.float32)
    parts, multipliers = np.empty(size, np.float32), np.empty(size, np.float32)
    for n in range(len(points)):
        active = 0
        for i in range(size):
            for j in range(width):
                frame[i, j] = i == j
        for _ in range(20 * size):
            worst, slack = _most_violated(transposed, points, n, slacks)
            if slack > -_TOLERANCE:
                break
            multiplier = 0.0
            while True:
                for i in range(size):
                    parts[i] = _dot(frame, i, normals, worst)
                _scale(step, 0, normals, worst, 0.0)
                room = 0.0
                for i in range(active, size):
                    _add(step, 0, frame, i, parts[i])
                    room += parts[i] * parts[i]
                length, leaving = -slack / max(room, _DEPENDENT), -1
                for i in range(active):
                    if parts[i] > 0 and multipliers[i] < length * parts[i]:
                        length, leaving = max(multipliers[i] / parts[i], 0.0), i
                if leaving < 0 and room <= _DEPENDENT:
                    break
                _add(points, n, step, 0, length)
                slack, multiplier = slack + length * room, multiplier + length
                for i in range(active):
                    multipliers[i] -= length * parts[i]
                if leaving < 0:
                    _activate(frame, active, parts, step, room)
                    multipliers[active], active = multiplier, active + 1
                    break
                active -= 1
                multipliers[leaving] = multipliers[active]
                _free(frame, active, leaving, step)


@inline
def _most_violated(transposed: Any, points: Any, n: int, slacks: Any) -> tuple[int, float]:
    count = len(slacks)
    for at in range(0, count, WIDTH):
        sums = splat(0)
        for k in range(len(transposed)):
            sums = sums + points[n, k] * load(transposed, k * count + at)
        store(slacks, at, sums)
    worst, least = 0, slacks[0]
    for i in range(count):
        if slacks[i] < least:
            worst, least = i, slacks[i]
    return worst, least


@inline
def _activate(frame: Any, active: int, parts: Any, step: Any, room: float) -> None:
    """Row ``active`` becomes the new constraint's. A Householder reflection takes ``step`` out of the free rows."""
    for i in range(active):
        _add(frame, i, step, 0, -parts[i] / room)
    norm = math.copysign(math.sqrt(room), parts[active])
    _add(frame, active, step, 0, 1 / norm)
    for i in range(active + 1, len(frame)):
        _add(frame, i, frame, active, -parts[i] / (norm + parts[active]))
    _scale(frame, active, step, 0, 1 / room)


@inline
def _free(frame: Any, last: int, leaving: int, spare: Any) -> None:
    """Row ``leaving`` becomes the first free row, and the ``last`` active one takes its place."""
    _scale(spare, 0, frame, leaving, 1 / math.sqrt(_dot(frame, leaving, frame, leaving)))
    _scale(frame, leaving, frame, last, 1.0)
    _scale(frame, last, spare, 0, 1.0)
    for i in range(last):
        _add(frame, i, spare, 0, -_dot(frame, i, spare, 0))


@inline
def _dot(first: Any, i: int, second: Any, j: int) -> float:
    width, sums = first.shape[1], splat(0)
    for at in range(0, width, WIDTH):
        sums = sums + load(first, i * width + at) * load(second, j * width + at)
    return total(sums)


@inline
def _add(target: Any, i: int, source: Any, j: int, factor: float) -> None:
    """target[i] += factor source[j]"""
    width, gain = target.shape[1], splat(factor)
    for at in range(0, width, WIDTH):
        store(target, i * width + at, load(target, i * width + at) + gain * load(source, j * width + at))


@inline
def _scale(target: Any, i: int, source: Any, j: int, factor: float) -> None:
    """target[i] = factor source[j]"""
    width, gain = target.shape[1], splat(factor)
    for at in range(0, width, WIDTH):
        store(target, i * width + at, gain * load(source, j * width + at))
