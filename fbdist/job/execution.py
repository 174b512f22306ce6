"""The `execution` section. Nothing in it changes a result."""

from pydantic import Field

from fbdist.job.section import Section
from fbdist.job.units import Bytes


class Execution(Section):
    block: int | None = Field(default=None, ge=1)
    """Voxels per side of a block: a request, rounded to whole cells and cut to fit memory. Default: 256,
    and 384 with `stride: auto`."""
    objects: int | None = Field(default=None, ge=1)
    """The most objects that an image is stored in, and so the most tasks of a stage: a request, met by
    putting up to 64 blocks in each. Default: 2,000 for a scan of over 2048³ voxels, and else no limit."""
    memory_per_worker: Bytes = "2 GiB"  # type: ignore[assignment]
    """The most that one worker process may use."""
