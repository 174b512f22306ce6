"""Rigid and affine registration. A matrix takes (x, y, 1) of the fixed image to the moving one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft
from scipy.linalg import expm

from fbdist.methods.planar.matching import compare, texture
from fbdist.methods.planar.raster import Doubles, Raster, centres, mapped

#: Textures of the fixed and the moving image, at one coarseness.
Textures = tuple[Raster, Raster]

AFFINE = np.eye(9)[:6].reshape(6, 3, 3)
_CELL = 8
TURNS = (0, -5, 5, -10, 10, -15, 15, -20, 20)


def rigid(aspect: float) -> Doubles:
    """The motions that make a rigid transform. `aspect` is a pixel's height over its width."""
    return np.array([AFFINE[2], AFFINE[5], AFFINE[3] / aspect - AFFINE[1] * aspect])


def turn_of(xx: Any, xy: Any, yx: Any, yy: Any, aspect: float) -> Any:
    """The rotation in a Jacobian, in degrees from +x toward +y, leaving out its stretch and shear."""
    return np.degrees(np.arctan2(yx * aspect - xy / aspect, xx + yy))


def pyramid(fixed: Raster, moving: Raster, coarsest: int = 2**30) -> list[Textures]:
    """From coarse to fine, ending with the images' own step."""
    levels = [(texture(fixed), texture(moving))]
    while max(fixed.shape) > 96 and min(fixed.shape) >= 48 and fixed.step < coarsest:
        fixed, moving = fixed.binned(2), moving.binned(2)
        levels.append((texture(fixed), texture(moving)))
    return levels[::-1]


def register(levels: Sequence[Textures], motions: Doubles, aspect: float) -> Doubles:
    """Finds shifts of up to half the image, and turns of up to about 20°."""
    matrix = search(*levels[0], aspect)
    for pair in levels:
        matrix = improve([pair], matrix, motions)
    return matrix


def correlation(pair: Textures, matrix: Doubles) -> float:
    return compare(*pair, mapped(pair[0].places, matrix), _CELL).correlation


def search(
    fixed: Raster, moving: Raster, aspect: float, turns: Sequence[int] = TURNS, mirrored: bool = False
) -> Doubles:
    """The best of some turns, each with the shift at which the images correlate most."""
    size = [fft.next_fast_len(n * 3 // 2) for n in fixed.shape]
    spectrum = fft.rfft2(np.nan_to_num(fixed.values[0]), size).conj()
    y, x = (along.mean() for along in fixed.places)
    best, found, mirror = 0.0, np.eye(3), np.diag([-1.0 if mirrored else 1, 1, 1])
    for degrees in turns:
        turn = _shift(x, y) @ mirror @ expm(rigid(aspect)[2] * math.radians(degrees)) @ _shift(-x, -y)
        turned = np.nan_to_num(moving.at(mapped(fixed.places, turn))[0])
        scores = fft.irfft2(fft.rfft2(turned, size) * spectrum, size)
        if scores.max() > best:
            peak = np.unravel_index(scores.argmax(), scores.shape)
            dy, dx = (((int(p) + n // 2) % n - n // 2) * fixed.step for p, n in zip(peak, size, strict=True))
            best, found = scores.max(), turn @ _shift(dx, dy)
    return found


def _shift(x: float, y: float) -> Doubles:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def improve(pairs: Sequence[Textures], matrix: Doubles, motions: Doubles) -> Doubles:
    """Gauss–Newton over some parts of a section together. A wildly distorting step is not taken."""
    for _ in range(12):
        normal, pull, reach = np.zeros((len(motions),) * 2), np.zeros(len(motions)), 0.0
        for fixed, moving in pairs:
            found = compare(fixed, moving, mapped(fixed.places, matrix), _CELL)
            first = fixed.first[0] // _CELL, fixed.first[1] // _CELL
            y, x = np.broadcast_arrays(*centres(first, found.pull.shape[:2], _CELL * fixed.step))
            moves = np.einsum("mab,bji->mjia", motions[:, :2], [x, y, np.ones_like(x)]) / fixed.step
            normal += np.einsum("mjia,njia->mn", np.einsum("mjib,jiab->mjia", moves, found.precision), moves)
            pull += np.einsum("mjia,jia->m", moves, found.pull)
            reach = np.maximum(reach, np.abs(moves).max((1, 2, 3)))
        # Slight damping leaves alone a motion that the images say nothing of.
        amounts = np.linalg.solve(normal + np.diag(1e-2 * np.square(reach) + 1e-12), pull)
        better = matrix @ expm(np.tensordot(amounts, motions, 1))
        stretches = np.linalg.svd(better[:2, :2], compute_uv=False)
        if stretches[0] > 1.6 or stretches[1] < 1 / 1.6:
            break
        matrix = better
        if np.abs(amounts * reach).max() < 0.02:
            break
    return matrix
