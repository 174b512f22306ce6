"""The `orientation` section for the structure tensor."""

from typing import Literal

from pydantic import Field

from fbdist.job.section import Section
from fbdist.job.units import Distance, Length, Size


class StructureTensor(Section):
    method: Literal["structure_tensor"] = "structure_tensor"
    """Fibres run where the intensity changes least."""
    sigma: Distance = Length(1, "vox")
    """The scale of the gradient: about the radius of the finest fibres to be seen."""
    rho: Size = Length(4, "vox")
    """The scale over which gradients are averaged."""
    gamma: float = Field(default=0.3, ge=0.05, le=10)
    """The constant in FA's exp(−λ/γ)."""
    stride: int = Field(default=1, ge=1, le=64)
    """Compute directions at every n-th voxel only. Coarse axes are strided less, to match."""
