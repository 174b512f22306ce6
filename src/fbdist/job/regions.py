"""Regions. One notion serves masks, seeds, streamline filters and statistics."""

from typing import Any

from pydantic import model_validator

from fbdist.job.section import Path, Section


class RegionSpec(Section):
    path: Path
    """A volume whose nonzero voxels are the region. A bare path in place of the region means the same."""

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, data: Any) -> Any:
        return {"path": data} if isinstance(data, str) else data
