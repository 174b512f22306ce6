"""BrainGlobe's three letters, which name the side of the animal at which each of z, y and x begins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: For the world's x, y and z, which point right, anterior and superior: where they begin and end.
_SIDES = ("lr", "pa", "is")
AXIS_NAMES = ("left-right", "anterior-posterior", "superior-inferior")


def are_letters(text: str) -> bool:
    return len(text) == 3 and all(sum(letter in pair for letter in text) == 1 for pair in _SIDES)


def rotation_of_letters(letters: str) -> NDArray[np.float64]:
    """From stored x, y, z to right, anterior, superior."""
    return np.array([[(x == ends[0]) - (x == ends[1]) for x in letters[::-1]] for ends in _SIDES], np.float64)


def letters_of(rotation: NDArray[Any]) -> str:
    """The nearest to a rotation from stored x, y, z to right, anterior, superior."""
    weights, letters = np.abs(rotation), [""] * 3
    for _ in range(3):
        world, stored = divmod(int(weights.argmax()), 3)
        letters[2 - stored] = _SIDES[world][int(rotation[world, stored] < 0)]
        weights[world], weights[:, stored] = -1, -1
    return "".join(letters)


def mirrored(letters: str) -> str:
    return letters.translate(str.maketrans("lr", "rl"))
