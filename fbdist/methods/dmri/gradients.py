"""A gradient table, sorted into shells."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.methods.harmonics import basis, coefficient_count

#: A tensor, or an FOD of the lowest order, needs this many directions.
LEAST_DIRECTIONS = 6


@dataclass(frozen=True)
class Shell:
    b: float
    volumes: NDArray[np.intp]

    def __str__(self) -> str:
        return f"b = {self.b:.0f} ({len(self.volumes)} directions)"


@dataclass(frozen=True)
class Gradients:
    #: In s/mm², and exactly zero for the volumes that count as unweighted.
    b: NDArray[np.float64]
    #: (n, 3), of unit length where b is not zero.
    directions: NDArray[np.float64]

    @classmethod
    def of(cls, b: NDArray[np.float64], vectors: NDArray[np.float64]) -> "Gradients":
        """Raises ValueError with a sentence for the user. A short vector lowers its b, as in MRtrix3."""
        vectors = np.nan_to_num(vectors, posinf=0, neginf=0)
        length = np.linalg.norm(vectors, axis=1)
        b = np.where(np.isnan(b) & (length == 0), 0, b)
        if not (b >= 0).all() or not 50 < b.max() < 1e6:
            raise ValueError(f"its b-values run from {b.min():g} to {b.max():g}. Give them in s/mm².")
        # The imaging gradients of a small-bore scanner weight a nominal b0 by a hundred or more.
        weighted = b > np.clip(0.03 * b.max(), 50, 200)
        if (blind := np.flatnonzero(weighted & (length == 0))).size:
            raise ValueError(
                f"volume {blind[0]} has b = {b[blind[0]]:g} and no direction. Remove the volume."
            )
        if weighted.all():
            raise ValueError(f"has no b0 volume: its lowest b-value is {b.min():g}. Add one to the data.")
        b = np.where(weighted, b * np.where(np.abs(length - 1) > 0.01, length**2, 1), 0)
        return cls(b, np.where(weighted[:, None], vectors / np.maximum(length, 1e-30)[:, None], 0))

    @property
    def unweighted(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.b == 0)

    @property
    def shells(self) -> list[Shell]:
        """By rising b. A gap of over 80 s/mm² and 5% parts two shells."""
        order = np.argsort(self.b, kind="stable")[len(self.unweighted) :]
        b = self.b[order]
        groups = np.split(order, np.flatnonzero(np.diff(b) > np.maximum(80, 0.05 * b[1:])) + 1)
        return [Shell(float(self.b[group].mean()), np.sort(group)) for group in groups]

    def is_shell(self, shell: Shell) -> bool:
        """Whether it was measured as one, and is not a chance cluster of a grid or a ramp of b-values."""
        is_narrow = np.ptp(self.b[shell.volumes]) <= max(160, 0.1 * shell.b)
        is_one_of_many = len(self.shells) > 5 and len(shell.volumes) < min(28, np.count_nonzero(self.b) / 4)
        return bool(is_narrow and not is_one_of_many)

    def highest_order(self, volumes: NDArray[np.intp], most: int = 8) -> int:
        """The highest order of harmonics that these volumes' directions determine."""
        for lmax in range(most, 0, -2):
            enough = len(volumes) >= coefficient_count(lmax)
            if enough and np.linalg.cond(basis(self.directions[volumes], lmax)) < 30:
                return lmax
        return 0
