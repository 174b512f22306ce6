"""A tighter mask, applied to the directions that a looser one left, in place of finding them again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box
from fbdist.methods.field import Field
from fbdist.stages.orientation.masking import BlockMask, MaskRule, removed_together, removers
from fbdist.stages.orientation.method import DIRECTIONS, MASK, NO_DIRECTION, MaskedMethod, Method
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.storage.note import Note
from fbdist.storage.record import Record
from fbdist.storage.tally import Tally

#: The layer of where the mask's regions allowed a voxel.
PLACE = "record/place"
M = TypeVar("M", bound=MaskedMethod)


@runtime_checkable
class Admitting(Protocol):
    """A method whose only conditions are limits on intensity, and that can apply them by themselves."""

    def admit(self, box: Box, rule: MaskRule, mask: BlockMask) -> None: ...


def _tightenable(source: MaskedMethod) -> dict[str, Any]:
    """The limits that can be applied afterwards, in the order in which they are."""
    names = ["intensity"] * isinstance(source.method, Admitting) + list(source.method.maps)
    keys = (f"{end}_{name}" for name in names for end in ("min", "max"))
    return {key: source.rule.limits[key].given for key in keys if key in source.rule.limits}


def foundation_of(source: MaskedMethod) -> tuple[tuple[Any, Sequence[Item]], list[Note]]:
    """All that decides the directions, but for regions and those limits: settings and reads, and notes."""
    fixed = {key: limit.given for key, limit in source.rule.limits.items() if key not in _tightenable(source)}
    reads = source.method.reads
    return ([source.method.settings, fixed], reads), [item for item in reads if isinstance(item, Note)]


def terms_of(source: MaskedMethod) -> dict[str, Any]:
    return {"limits": _tightenable(source), "regions": list(source.rule.regions)}


def may_narrow(source: MaskedMethod, earlier: Record) -> bool:
    """Regions are compared later, block by block."""
    limits, old = _tightenable(source), earlier.terms["limits"].values()
    if "tissue" in limits.values() and "tissue" not in old and any(isinstance(bound, str) for bound in old):
        return False  # The other limit now comes from the histogram of the tissue alone.
    return (not earlier.terms["regions"] or PLACE + SUFFIX in earlier.outputs) and all(
        key in limits and _is_no_looser(limits[key], bound, key.startswith("min"))
        for key, bound in earlier.terms["limits"].items()
    )


def _is_no_looser(new: Any, old: Any, is_lower: bool) -> bool:
    if new == old or {"otsu", "tissue"} & {new, old} or isinstance(new, str) != isinstance(old, str):
        return new == old
    return (float(str(new).removesuffix("%")) > float(str(old).removesuffix("%"))) == is_lower


class EarlierField:
    def __init__(self, folder: ResultFolder, record: Record, source: MaskedMethod) -> None:
        method, self._on_maps = source.method, [key for key in _tightenable(source) if "intensity" not in key]
        self.directions = folder.layer("directions", method.grid, DIRECTIONS)
        self.maps = {name: folder.layer(name, method.grid, each) for name, each in method.maps.items()}
        self.place = folder.layer(PLACE, source.mask_grid, MASK) if record.terms["regions"] else None
        # A voxel that has gone is zero, and so counts against the first lower limit, whatever removed it.
        told = [
            *_tightenable(source).keys() - set(self._on_maps),
            *(k for k in self._on_maps[:1] if "min_" in k),
        ]
        known = {NO_DIRECTION, *record.terms["regions"], *(f"mask.{key}" for key in told)}
        self._hides_causes = not known.issuperset(removers(record.tally))

    def covers(self, box: Box, mask: BlockMask) -> bool:
        if self.place is None:
            return True
        left_out = self.place.read(mask.covers or box) == 0
        return not (left_out if mask.allowed is None else left_out & mask.allowed).any()

    def read(self, box: Box) -> Field:
        return Field(self.directions.read(box), {name: layer.read(box) for name, layer in self.maps.items()})

    def honest(self, tally: Tally) -> Tally:
        """With one count for the conditions that can no longer be told apart."""
        blurred = [NO_DIRECTION, *(f"mask.{key}" for key in self._on_maps)]
        return (
            removed_together(tally, blurred, "the mask's other conditions") if self._hides_causes else tally
        )


@dataclass(frozen=True)
class _Recalling:
    """A method that is not asked for what an earlier run has stored."""

    method: Method
    earlier: EarlierField | None
    place: Layer | None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.method, name)

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        if self.place and mask.allowed is not None:
            own = mask.counted or box
            part = mask.allowed[own.relative_to(mask.covers or box).slices]
            self.place.write(own, np.ascontiguousarray(part).view(np.uint8))
        if not (self.earlier and self.earlier.covers(box, mask)):
            return self.method.compute(box, rule, mask)
        if isinstance(self.method, Admitting) and any("intensity" in key for key in rule.limits):
            self.method.admit(box, rule, mask)
        return None if mask.is_empty else self.earlier.read(box)


def recalling(source: M, earlier: EarlierField | None, places: Sequence[Layer]) -> M:
    """The same, but it reads the blocks that `earlier` covers, and notes its regions in any of `places`."""
    method: Any = _Recalling(source.method, earlier, next(iter(places), None))
    return replace(source, method=method)
