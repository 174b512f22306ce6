"""N5: a dataset, or a group with the levels s0, s1 and so on. It lists axes as x, y, z."""

import itertools
from typing import Any

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import letters_of
from fbdist.formats.scan import ScanChoice
from fbdist.formats.store import StoreScan
from fbdist.geometry.units import micrometres_per


class N5Scan(StoreScan):
    format = "N5"
    markers = ("attributes.json",)

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        node = location / selection.dataset.strip("/") if selection.dataset else location
        group: dict[str, Any] = {}
        while "dimensions" not in (own := _attributes(node)):
            group |= own
            levels = next(n for n in itertools.count() if not (node / f"s{n}/attributes.json").exists())
            children = (
                [f"s{self._choose_level(levels)}"] if levels else [e.name for e in node.entries() if e.is_dir]
            )
            if len(children) != 1:
                listed = (
                    f"Set `dataset` to one of: {', '.join(children[:10])}" if children else "Check the path"
                )
                raise InputError(f"{node}: is not an N5 dataset. {listed}.")
            node = node / children[0]
        self._attach(node, "n5")
        rank = self._array.ndim
        self._lay_out(letters_of((group | own).get("axes")) or ("xyz"[:rank] if rank <= 3 else None))
        self._place(group, own, rank)

    def _place(self, group: dict[str, Any], own: dict[str, Any], rank: int) -> None:
        """By the conventions of COSEM, Neuroglancer and n5-viewer."""
        both, origin = group | own, None
        factors = own.get("downsamplingFactors", [1] * rank)
        if isinstance(cosem := own.get("transform"), dict):
            sides, units, origin = (cosem[key][::-1] for key in ("scale", "units", "translate"))
            factors = [1] * rank
        elif "resolution" in both and "units" in both:
            sides, units, origin = both["resolution"], both["units"], both.get("offset")
            factors = [1] * rank if "resolution" in own else factors
        elif isinstance(size := both.get("pixelResolution"), dict):
            sides, units = size["dimensions"], [size["unit"]] * rank
        else:
            return
        if len(sides) != rank or (
            self.selection.level and factors == [1] * rank and sides is group.get("resolution")
        ):
            return
        per = [micrometres_per(unit) or 0 for unit in units]
        fine = [side * unit for side, unit in zip(sides, per, strict=True)]
        starts = [o * unit for o, unit in zip(origin or [0] * rank, per, strict=True)]
        starts = [o + d * (f - 1) / 2 for o, d, f in zip(starts, fine, factors, strict=True)]
        coarse = [d * f for d, f in zip(fine, factors, strict=True)]
        self._state(
            self.axes.spatial(coarse, None), self.axes.spatial(starts, 0) if origin or any(starts) else None
        )


def _attributes(node: Location) -> dict[str, Any]:
    file = node / "attributes.json"
    return file.read_json() if file.exists() else {}
