"""What a user may choose about a phantom."""

from dataclasses import dataclass

from fbdist.geometry.box import Shape, Triple
from fbdist.geometry.grid import Grid


@dataclass(frozen=True)
class Options:
    """Each phantom has its own default for what is None."""

    shape: Shape | None = None
    voxel_um: Triple | None = None
    #: The noise's standard deviation, as a fraction of the fibres' contrast.
    noise: float | None = None
    seed: int = 0

    def grid(self, shape: Shape, voxel_um: Triple) -> Grid:
        return Grid(self.shape or shape, self.voxel_um or voxel_um)
