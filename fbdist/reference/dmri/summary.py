"""The comparison as tables and a figure."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage
from fbdist.figures.dmri import draw_comparison
from fbdist.files.tables import rounded, write_table
from fbdist.methods.dmri.comparison import correlation, track_overlap
from fbdist.reference.dmri.compare import Compare
from fbdist.reference.registration.blocks import LIBRARY_BYTES
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer

Columns = dict[str, NDArray[Any]]
#: Each measure's heading.
_HEADINGS = {
    "angle": "peak_angle_deg",
    "acc": "angular_correlation",
    "missed": "missed_peaks",
    "extra": "extra_peaks",
    "through_plane": "mri_through_plane_deg",
    "scan_odi": "scan_odi",
    "mri_odi": "mri_odi",
    "scan_fa": "scan_fa",
    "mri_fa": "mri_fa",
    "micro_fa": "mri_micro_fa",
}


def _whole(layer: Layer) -> NDArray[Any]:
    return layer.read(layer.grid.box)


class Medians(NamedTuple):
    voxels: int
    angle: float | None
    acc: float | None


class Summarise(ResultStage[Medians]):
    version, result = 3, Medians

    def __init__(
        self,
        draft: Draft,
        compare: Compare,
        regions: dict[str, Layer],
        fa: dict[str, Layer | None],
        tracks: list[Layer],
    ) -> None:
        """`tracks` are the scan's track density, the MRI's and the scan's coverage, or none."""
        self.name, suffix = f"comparison_summary{compare.suffix}", compare.suffix
        self.mask, self.regions, self.tracks, found = compare.mask, regions, tracks, compare.maps | fa
        self.maps = {key: layer for key in _HEADINGS if (layer := found.get(key))}
        self.by_voxel, self.by_region = (
            draft.folder / f"tables/dmri_{name}{suffix}.csv" for name in ("voxels", "regions")
        )
        self.figure = draft.folder / f"figures/dmri_comparison{suffix}.png"
        self.reads = [self.mask, *self.maps.values(), *self.tracks, *regions.values()]
        self.writes, self.settings = [self.by_voxel, self.by_region, self.figure], list(regions)
        self.task_bytes = LIBRARY_BYTES + 64 * self.mask.grid.box.size

    def process(self, payload: int) -> Medians:
        mask = _whole(self.mask) > 0
        voxels = {name: layer.known(layer.grid.box)[mask] for name, layer in self.maps.items()}
        rows = zip(np.argwhere(mask)[:, ::-1], *voxels.values(), strict=True)
        header = ["i", "j", "k", *(_HEADINGS[key] for key in voxels)]
        write_table(self.by_voxel, header, ([*index.tolist(), *rounded(rest, 5)] for index, *rest in rows))
        regions = list(self._region_rows(mask, voxels))
        write_table(self.by_region, list(regions[0]), (list(row.values()) for row in regions))
        self._draw(mask, voxels)
        angle, acc = (
            float(np.median(v)) if len(v := voxels.get(name, ())) else None for name in ("angle", "acc")
        )
        return Medians(int(mask.sum()), angle, acc)

    def _region_rows(self, mask: NDArray[np.bool_], voxels: Columns) -> Iterator[dict[str, Any]]:
        tracks = [_whole(layer) for layer in self.tracks]
        for name, layer in [("all", None), *self.regions.items()]:
            region = _whole(layer) > 0 if layer else np.ones(mask.shape, bool)
            inside, row = {key: values[region[mask]] for key, values in voxels.items()}, {}
            for key, values in inside.items():
                kind, average = ("mean", np.mean) if key in ("missed", "extra") else ("median", np.median)
                row[f"{kind}_{_HEADINGS[key]}"] = (
                    average(known) if len(known := values[np.isfinite(values)]) else np.nan
                )
            for measure in ("odi", "fa"):
                if {f"scan_{measure}", f"mri_{measure}"} <= inside.keys():
                    pair = np.array([inside[f"scan_{measure}"], inside[f"mri_{measure}"]])
                    row[f"{measure}_correlation"] = correlation(*pair[:, np.isfinite(pair).all(0)])
            if tracks:
                seen = region & (tracks[2] > 0)
                overlap = track_overlap(tracks[0][seen], tracks[1][seen])
                row |= zip(("track_dice", "track_weighted_dice", "track_correlation"), overlap, strict=True)
            yield {"region": name, "voxels": len(inside["angle"])} | dict(
                zip(row, rounded(row.values(), 5), strict=True)
            )

    def _draw(self, mask: NDArray[np.bool_], voxels: Columns) -> None:
        counts = [mask.sum(tuple({0, 1, 2} - {axis})) for axis in range(3)]
        axis = int(np.argmax([count.max() for count in counts]))
        # Each column shows its voxel nearest to the fullest slice, so that an oblique slab is seen whole.
        away = np.abs(np.arange(mask.shape[axis]) - counts[axis].argmax())
        away = np.where(np.moveaxis(mask, axis, -1), away, np.inf)
        angles = np.moveaxis(np.where(mask, _whole(self.maps["angle"]), np.nan), axis, -1)
        angles = np.take_along_axis(angles, away.argmin(-1)[..., None], -1)[..., 0]
        height, width = np.delete(self.mask.grid.voxel_um, axis)
        draw_comparison(self.figure, voxels, angles, height / width)

    def findings(self, results: dict[int, Medians]) -> list[str]:
        voxels, angle, acc = results[0]
        found = [f"{voxels:,} MRI voxels compared"]
        found += [] if angle is None else [f"median peak error {angle:.1f}°"]
        found += [] if acc is None else [f"median angular correlation {acc:.2f}"]
        return [", ".join(found)]

    def warnings(self, results: dict[int, Medians]) -> list[str]:
        if results[0].angle is None:
            return ["No MRI voxel has peaks from both. Check the registration, or lower dmri.min_density."]
        return []
