"""The space of another image, into which the scan's results are carried."""

from dataclasses import dataclass

from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Points, Transform, applied, corners, stored_to_world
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


def lack_of_overlap(transform: Transform, space: Space, scan: Grid) -> str | None:
    """A sentence, if an axis of either volume separates the two."""
    reference, noun = space.grid, space.noun
    pairs = (reference, transform.to_reference(corners(scan))), (scan, transform.to_scan(corners(reference)))
    own = [corners(grid) for grid, _ in pairs]
    if not any(
        ((other.min(0) >= ours.max(0)) | (other.max(0) <= ours.min(0))).any()
        for ours, (_, other) in zip(own, pairs, strict=True)
    ):
        return None
    spans = [_spans(applied(stored_to_world(reference), points)) for points in (pairs[0][1], own[0])]
    return (
        f"the scan and the {noun} do not overlap: the scan lies at {spans[0]} mm, "
        f"and the {noun} at {spans[1]} mm."
    )


def _spans(points: Points) -> str:
    return ", ".join(
        f"{axis} {a:.4g} to {b:.4g}" for axis, a, b in zip("xyz", points.min(0), points.max(0), strict=True)
    )
