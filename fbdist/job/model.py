"""The whole job."""

from typing import Any, Literal

import yaml
from pydantic import field_validator

from fbdist.job.analysis import Analysis
from fbdist.job.atlas import Atlas
from fbdist.job.dmri import Dmri
from fbdist.job.execution import Execution
from fbdist.job.fod import Fod
from fbdist.job.input import Input
from fbdist.job.mask import Mask
from fbdist.job.orientation import Orientation
from fbdist.job.reference import Reference
from fbdist.job.regions import WHOLE, RegionSpec
from fbdist.job.section import Path, Section, key_error
from fbdist.job.tensor import StructureTensor
from fbdist.job.tracking import Tracking

ExportFormat = Literal["nifti", "tck", "trx", "trk", "tiff", "vtk"]


class Job(Section):
    input: Input
    """The scan."""
    output: Path
    """The folder for the result: new, empty, or holding an earlier fbdist result."""
    start_from: Path | None = None
    """Another result of the same input and `orientation`, whose directions are shared and not computed
    again. This job's mask may be tighter."""
    orientation: Orientation = StructureTensor()
    """How directions are found."""
    mask: Mask = Mask()
    """Which voxels count as fibre. Every condition given must hold."""
    fod: Fod | None = None
    """Fibre orientation distributions per cell. Leave out to skip."""
    tracking: Tracking | None = None
    """Streamlines. Leave out to skip."""
    regions: dict[str, RegionSpec] = {}  # noqa: RUF012
    """Named regions, for which statistics are given."""
    analysis: Analysis | None = None
    """Measures of FODs, regions and bundles."""
    atlas: Atlas | None = None
    """An atlas to register, which gives names to regions and a table of every structure."""
    reference: Reference | None = None
    """Another scan of the same sample to register to, or another result to compare directions with."""
    dmri: Dmri | None = None
    """Diffusion MRI of the same sample, to compare with."""
    pyramids: bool = True
    """Store coarser levels of the scan and the maps, for viewers."""
    exports: list[ExportFormat] = []  # noqa: RUF012
    """Files for other tools, written to `exports/`. `tiff` is for Fiji, and `vtk` for ParaView."""
    execution: Execution = Execution()
    """How the work is cut up. Never changes a result."""

    @field_validator("orientation", "mask", "execution", mode="before")
    @classmethod
    def _empty_means_defaults(cls, data: Any) -> Any:
        return {} if data is None else data

    @field_validator("regions")
    @classmethod
    def _no_name_is_taken(cls, regions: dict[str, RegionSpec]) -> dict[str, RegionSpec]:
        if WHOLE in regions:
            raise key_error(WHOLE, "is the name of the row that every table has. Give the region another.")
        return regions

    @field_validator("exports", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return [] if data is None else [data] if isinstance(data, str) else data

    def to_yaml(self, **changes: Any) -> str:
        """The job with every default filled in and every path absolute."""
        return yaml.safe_dump(self.model_dump(mode="json") | changes, sort_keys=False, allow_unicode=True)
