"""The `orientation` section for nissl."""

from typing import Any, Literal

from pydantic import field_validator

from fbdist.geometry.grid import Grid
from fbdist.job.section import OrientationSection
from fbdist.job.units import Distance, Length, Size


class Nissl(OrientationSection):
    method: Literal["nissl"] = "nissl"
    """Fibres run along rows of glial cells. Each section is treated in 2D, in tiles of `fod.cell`, or of
    200 um if the job has no `fod`."""
    sigma: Distance | None = None
    """The scale of the gradient. Zero is the paper's plain derivative. Default, or `auto`: zero, but up to
    2 um in a section whose noise would drown that."""
    rho: Size = Length(15, "um")
    """The scale over which gradients are averaged, and how far from a cell a pixel still counts."""
    cells: Literal["auto", "dark", "light"] = "auto"
    """Whether cells are darker or lighter than the tissue around them. `auto` decides for each section."""
    tissue: Literal["auto", "all"] = "auto"
    """`auto` leaves out glass, and the tissue's edge against it. `all` takes every pixel for tissue."""
    white_matter: Literal["auto", "all"] | None = None
    """What is tracked and coloured: `auto` finds white matter from the size of cell clusters, and `all`
    takes all tissue. Default: `auto`, or `all` if `mask.path` gives your own mask."""
    dimensions: Literal[2, 3] = 2
    """3 takes the tensor through the sections, for 3D directions and tracts. It needs `input.sections`. The
    defaults of `sigma` and `rho` are then 0.8 and 2 times the distance between sections."""

    def scales_um(self, grid: Grid) -> tuple[float, float]:
        """σ and ρ."""
        sigma, rho, usual = (
            self.sigma.um(grid) if self.sigma else 0,
            self.rho.um(grid),
            type(self).model_fields,
        )
        if self.dimensions == 2:
            return sigma, rho
        apart = grid.voxel_um[0]
        return sigma or 0.8 * apart, max(rho, 2 * apart) if self.rho == usual["rho"].default else rho

    mixtures: bool = False
    """Fit a mixture of von Mises distributions to each tile's angles, for `tables/nissl_mixtures.csv`."""

    @field_validator("sigma", mode="before")
    @classmethod
    def _auto(cls, data: Any) -> Any:
        return None if data == "auto" else data

    def finds_white_matter(self, has_mask_file: bool) -> bool:
        return self.white_matter == "auto" or not (self.white_matter or has_mask_file)
