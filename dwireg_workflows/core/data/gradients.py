"""Gradient tables, and their shells."""

from dataclasses import dataclass, replace

import numpy as np

B0_LIMIT = 50.0
"""The largest b-value, in s/mm^2, that counts as unweighted although it has a direction."""
_SHELL_GAP, _SHELL_WIDTH = 80.0, 0.08
"""Scanners' jitter leaves no gap of this many s/mm^2 in a shell, nor spreads it over more than this share."""
_SAME_DIRECTION = np.cos(np.radians(7))
"""Motion correction turns the repeats of one direction a few degrees apart."""
_BAND_DIRECTIONS = 20


@dataclass(frozen=True, eq=False)
class Shell:
    """``directions`` counts the different ones. ``spread`` says that the b-values differ by more than jitter."""

    bvalue: float
    volumes: np.ndarray
    directions: int
    spread: bool


@dataclass(frozen=True, eq=False)
class Gradients:
    """b-values (G,) in s/mm^2 and unit world directions (G, 3), which are zero for unweighted volumes."""

    bvalues: np.ndarray
    directions: np.ndarray

    @property
    def weighted(self) -> np.ndarray:
        return (self.bvalues > B0_LIMIT) & self.directions.any(axis=1)

    def same_volumes(self, other: "Gradients") -> bool:
        """Whether the two tables have the same b-values, volume by volume."""
        return self.bvalues.shape == other.bvalues.shape and np.allclose(self.bvalues, other.bvalues)

    def count_directions(self, volumes: np.ndarray) -> int:
        """How many different axes these volumes measure."""
        axes = self.directions[volumes]
        alike, fresh = np.abs(axes @ axes.T) > _SAME_DIRECTION, np.ones(len(axes), bool)
        for index in range(len(axes)):
            fresh[index + 1 :] &= ~(alike[index, index + 1 :] & fresh[index])
        return int(fresh.sum())

    def shells(self) -> list[Shell]:
        """The weighted volumes grouped by b-value, lowest first. Scanners' jitter does not split a shell."""
        return [self._shell(part) for run in self._runs() for part in self._narrow_parts(run)]

    def bands(self) -> list[Shell]:
        """The shells; but where b-values rise in steps with few directions each, ranges that hold enough of them."""
        groups: list[np.ndarray] = []
        loose: list[int] = []
        for run in [*self._runs(), np.empty(0, int)]:
            if self._is_spread(run) or 0 < self.count_directions(run) < 6:
                loose += run.tolist()
                continue
            count = max(self.count_directions(np.array(loose, int)) // _BAND_DIRECTIONS, 1)
            groups += [*np.array_split(np.array(loose, int), count), run]
            loose = []
        return [self._shell(group) for group in groups if len(group)]

    def runs_as_shells(self) -> list[Shell]:
        """The grouping of format version 1: by gaps alone, however far the b-values between them spread."""
        return [replace(self._shell(run), spread=False) for run in self._runs()]

    def _runs(self) -> list[np.ndarray]:
        """The weighted volumes by rising b-value, cut at the gaps."""
        volumes = np.flatnonzero(self.weighted)
        volumes = volumes[np.argsort(self.bvalues[volumes], kind="stable")]
        runs = np.split(volumes, np.flatnonzero(np.diff(self.bvalues[volumes]) > _SHELL_GAP) + 1)
        return [run for run in runs if len(run)]

    def _narrow_parts(self, run: np.ndarray) -> list[np.ndarray]:
        if not self._is_spread(run):
            return [run]
        values = self.bvalues[run]
        # The widest gap, and of equal ones the most central.
        cut = 1 + int((np.diff(values) - 1e-3 * np.abs(values[1:] - values.mean())).argmax())
        return self._narrow_parts(run[:cut]) + self._narrow_parts(run[cut:])

    def _is_spread(self, volumes: np.ndarray) -> bool:
        values = self.bvalues[volumes]
        return len(values) > 1 and bool(np.ptp(values) > max(_SHELL_GAP, _SHELL_WIDTH * values.mean()))

    def _shell(self, volumes: np.ndarray) -> Shell:
        bvalue = float(self.bvalues[volumes].mean())
        return Shell(bvalue, np.sort(volumes), self.count_directions(volumes), self._is_spread(volumes))
