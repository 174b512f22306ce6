"""What a user may choose about a phantom."""

from dataclasses import dataclass

from fbdist.geometry.box import Shape, Triple
from fbdist.geometry.grid import Grid


@dataclass(frozen=True)
class Tissue:
    """What the phantom `axons` is made of. Lengths are in voxels."""

    #: The share of the volume that cells and vessels take.
    obstacles: float = 0.07
    #: At 1 they are black, at 0 as bright as the bundle's mean, and at -1 white.
    contrast: float = 1.0
    cell_radius: float = 4.5
    vessel_radius: float = 4.0
    axon_spacing: float = 5.0
    #: How far axons wander from side to side.
    undulation: float = 1.0
    #: At 1 axons part around an obstacle; at 0 it cuts them.
    give_way: float = 1.0
    #: The brightness varies by this share over some hundred voxels.
    drift: float = 0.15
    #: The angle of a second bundle in degrees, or 0 for none.
    crossing: float = 0.0
    #: The thickness of the sheets in which two bundles take turns. At 0 their axons mingle.
    sheets: float = 0.0
    #: Turns the whole picture into its negative.
    dark_fibres: bool = False


@dataclass(frozen=True)
class Options:
    """Each phantom has its own default for what is None."""

    shape: Shape | None = None
    voxel_um: Triple | None = None
    #: The noise's standard deviation, as a fraction of the fibres' contrast.
    noise: float | None = None
    seed: int = 0
    tissue: Tissue | None = None

    def grid(self, shape: Shape, voxel_um: Triple) -> Grid:
        return Grid(self.shape or shape, self.voxel_um or voxel_um)
