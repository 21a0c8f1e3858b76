"""A similarity as a function of rigid or affine parameters."""

import numpy as np

from dwireg_workflows.core.grid import move
from dwireg_workflows.core.registration.optimise import minimise
from dwireg_workflows.core.registration.similarity import Similarity


class LinearCost:
    """Parameters are changes to ``start`` about the points' centre, scaled so that 1 moves the brain by about 1 mm.

    They are a shift and either a rotation (a Cayley vector) or a free 3x3 matrix.
    """

    def __init__(self, points: np.ndarray, similarity: Similarity, start: np.ndarray, rigid: bool) -> None:
        self._similarity, self._start, self._rigid = similarity, start, rigid
        self._points = points
        self._centre = points.mean(axis=0, dtype=float)
        self._offsets = points - self._centre.astype(np.float32)
        self._radius = float(np.sqrt(np.square(self._offsets).mean()))
        self._ones = np.ones(len(points), np.float32)
        self.size = 6 if rigid else 12

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        out = np.eye(4)
        if self._rigid:
            x, y, z = v = self._cayley_vector(parameters)
            skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
            out[:3, :3] = (np.eye(3) + 2 / (1 + v @ v) * (skew + skew @ skew)) @ self._start[:3, :3]
        else:
            out[:3, :3] = self._start[:3, :3] + parameters[3:].reshape(3, 3) / self._radius
        out[:3, 3] = self._start[:3, 3] + (self._start - out)[:3, :3] @ self._centre + parameters[:3]
        return out

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = self.matrix(parameters)
        if np.linalg.det(matrix) < 0.05 * np.linalg.det(self._start):
            return np.inf, np.zeros(self.size)
        jacobians = np.repeat(matrix[None, :3, :3].astype(np.float32), len(self._points), axis=0)
        cost, by_positions, by_jacobians = self._similarity(move(matrix, self._points), jacobians)
        by_matrix = by_positions.T @ self._offsets + (self._ones @ by_jacobians.reshape(-1, 9)).reshape(3, 3)
        if self._rigid:
            x, y, z = v = self._cayley_vector(parameters)
            moment = by_matrix @ matrix[:3, :3].T
            torque = (moment - moment.T)[(2, 0, 1), (1, 2, 0)]
            by_rest = np.array([[1, z, -y], [-z, 1, x], [y, -x, 1]]) @ torque / (1 + v @ v)
        else:
            by_rest = by_matrix.ravel()
        return cost, np.concatenate([self._ones @ by_positions, by_rest / self._radius]).astype(float)

    def solve(self, iterations: int, step_mm: float, tolerance: float = 1e-4) -> tuple[np.ndarray, list[float]]:
        """The best matrix found, and the costs on the way."""
        parameters, costs = minimise(self, np.zeros(self.size), iterations, step_mm, tolerance)
        return self.matrix(parameters), costs

    def _cayley_vector(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[3:] / (2 * self._radius)
