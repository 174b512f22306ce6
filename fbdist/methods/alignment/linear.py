"""Rigid and affine registration on DIPY's mutual information. Matrices go from fixed to moving points."""

from typing import NamedTuple

import numpy as np
from dipy.align.imaffine import MutualInformationMetric
from dipy.align.transforms import regtransforms
from scipy.optimize import minimize

from fbdist.geometry.transform import applied
from fbdist.methods.alignment.information import information
from fbdist.methods.alignment.picture import Doubles, WorkingImage
from fbdist.methods.alignment.starts import moments, starts

#: Voxels of the fixed image when starts are tried, when the best are compared, and at the end.
_COARSE, _MIDDLE, _FINE = 2500, 20_000, 200_000
#: A brain is nearly symmetric, so its mirror image must fit better by this factor to be believed.
MIRROR_MARGIN = 1.05
#: The optimiser's unit, in radians or sample radii. Its first step is one unit long.
_STEP = 0.05


class Linear(NamedTuple):
    matrix: Doubles
    #: The mutual information of the best mirrored fit over that of the best other, if both were tried.
    mirror_ratio: float | None = None


def register_linear(
    fixed: WorkingImage,
    moving: WorkingImage,
    stated: Doubles,
    rigid: bool,
    search: bool,
    mirror: bool | None = None,
) -> Linear:
    """Refine the matrix `stated` or, with `search`, the best start in any orientation."""
    if moving.size < fixed.size:
        # Sampling the smaller field of view keeps the other's edge out of the measure.
        found = register_linear(moving, fixed, np.linalg.inv(stated), rigid, search, mirror)
        return found._replace(matrix=np.linalg.inv(found.matrix))
    coarse, middle, fine = (_Level(fixed, moving, voxels) for voxels in (_COARSE, _MIDDLE, _FINE))
    kind, best = "RIGID" if rigid else "AFFINE", {}
    for mirrored in [False] if not search else [False, True] if mirror is None else [mirror]:
        trials = [] if mirrored else [stated]
        if search:
            handedness = np.sign(np.linalg.det(stated)) * (-1 if mirrored else 1)
            trials += starts(coarse.fixed, coarse.moving, stated, handedness, not rigid)
        trials = sorted((coarse.refined(matrix, "RIGID", 15) for matrix in trials), key=middle.score)[-2:]
        trials = [coarse.refined(matrix, kind, 25) for matrix in trials]
        best[mirrored] = middle.refined(max(trials, key=middle.score), kind, 30)
    ratio = middle.score(best[True]) / max(middle.score(best[False]), 1e-9) if len(best) == 2 else None
    matrix = next(iter(best.values())) if ratio is None else best[ratio > MIRROR_MARGIN]
    return Linear(fine.refined(matrix, kind, 20), ratio)


class _Level:
    def __init__(self, fixed: WorkingImage, moving: WorkingImage, voxels: int) -> None:
        side = max(fixed.side_for(voxels), fixed.spacing.min(), moving.spacing.min())
        self.fixed, self.moving = (
            fixed.blurred(side).resampled(side),
            moving.blurred(side).resampled(side / 2),
        )
        self.centre, spread = moments(self.fixed)
        self.radius = np.sqrt(np.trace(spread))

    def score(self, matrix: Doubles) -> float:
        return information(self.fixed.values, self.moving.at(applied(matrix, self.fixed.points())))

    def refined(self, matrix: Doubles, kind: str, iterations: int) -> Doubles:
        # About the sample's centre and in its radii, shifts and turns have like effects at any scale.
        ours, theirs = self._unit_frame(self.centre), self._unit_frame(applied(matrix, self.centre))
        start = theirs @ matrix @ np.linalg.inv(ours)
        transform = regtransforms[kind, self.fixed.values.ndim]
        identity = transform.get_identity_parameters()
        metric = MutualInformationMetric(nbins=16 if self.fixed.values.size < 2 * _COARSE else 32)
        metric.setup(
            transform,
            self.fixed.values,
            self.moving.values,
            static_grid2world=ours @ self.fixed.affine,
            moving_grid2world=theirs @ self.moving.affine,
            starting_affine=start,
        )

        def cost(steps: Doubles) -> tuple[float, Doubles]:
            value, gradient = metric.distance_and_gradient(identity + _STEP * steps)
            return value, _STEP * gradient

        # The bounds keep a fit that has nothing to hold on to from collapsing the image.
        reach = (0.3 if kind == "AFFINE" else 0.8) / _STEP
        options = {"maxfun": iterations, "maxls": 6, "ftol": 1e-5}
        bounds = [(-reach, reach)] * len(identity)
        steps = minimize(cost, 0 * identity, method="L-BFGS-B", jac=True, bounds=bounds, options=options).x
        return np.linalg.inv(theirs) @ transform.param_to_matrix(identity + _STEP * steps) @ start @ ours

    def _unit_frame(self, centre: Doubles) -> Doubles:
        frame = np.eye(len(centre) + 1)
        frame[:-1] = np.c_[np.eye(len(centre)), -centre] / self.radius
        return frame
