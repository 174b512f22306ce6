"""The space of another image, into which the scan's results are carried."""

from dataclasses import dataclass

from fbdist.geometry.grid import Grid
from fbdist.stages.draft import Draft
from fbdist.storage.transform import StoredTransform


@dataclass(frozen=True)
class Space:
    #: Its section of the job, and its folder in the result.
    key: str
    #: As in `fod_in_mri`.
    stem: str
    #: As in "the MRI".
    noun: str
    grid: Grid
    transform: StoredTransform

    @classmethod
    def of(cls, draft: Draft, key: str, stem: str, noun: str, grid: Grid) -> "Space":
        return cls(key, stem, noun, grid, StoredTransform(draft.folder / f"{key}/transform.npz"))

    def name_of(self, carried: str) -> str:
        return f"{carried}_in_{self.stem}"
