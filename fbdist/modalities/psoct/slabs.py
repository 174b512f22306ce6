"""En-face maps from depth-resolved volumes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.job.psoct import Depth
from fbdist.methods.psoct import depth as profiles
from fbdist.methods.psoct.conventions import Convention
from fbdist.methods.simd import Floats
from fbdist.modalities.maps.series import MapSeries
from fbdist.modalities.psoct.maps import EnFace


class SlabMaps:
    """Section k is slab k % slabs of volume k // slabs."""

    def __init__(
        self, files: dict[str, MapSeries], convention: Convention, depth: Depth, section_um: float
    ) -> None:
        """`files` are by their key in the job."""
        self.files, self.convention, self.slabs = files, convention, depth.slabs
        step_um, scans = depth.step.um(), files["retardance"].scans
        self.samples = round((depth.thickness.um() if depth.thickness else section_um) / step_um)
        self.samples_apart = section_um / step_um
        self.level_surface = depth.surface.um() / step_um if depth.surface else None
        self.to_degrees = 180 / math.pi if depth.retardance_unit == "radians" else 1.0
        self.per_slope = depth.wavelength.um() / (360 * step_um * depth.passes)
        self.shape: Shape = (files["retardance"].count * depth.slabs, *files["retardance"].shape[1:])
        self.pixel_bytes = 64 + 32 * max(scan.shape[0] for scan in scans)
        self.decoding_bytes = max(series.decoding_bytes for series in files.values())
        self.reads: Sequence[Item] = [scan for series in files.values() for scan in series.sources]
        self.settings: Any = {key: series.settings for key, series in files.items()} | {
            "angles": vars(convention),
            "slabs": [self.slabs, self.samples, self.samples_apart, self.level_surface],
            "scales": [self.to_degrees, self.per_slope],
        }

    def read(self, box: Box) -> EnFace:
        strength, angle = np.full((2, *box.shape), np.nan, np.float32)
        wide = box.grown((0, profiles.SURFACE_HALO, profiles.SURFACE_HALO)).clipped(Box.of(self.shape))
        for n, k in enumerate(range(box.start[0], box.stop[0])):
            volume, slab = divmod(k, self.slabs)
            if volume not in self.files["retardance"].places:
                continue
            retardance = np.multiply(
                self.files["retardance"].volume(volume, wide), self.to_degrees, dtype="f4"
            )
            degrees = self.convention.degrees(self.files["orientation"].volume(volume, wide))
            top = self._surface(volume, wide, retardance) + np.float32(slab * self.samples_apart)
            slope, peak = profiles.reduce_slab(retardance, np.ascontiguousarray(degrees), top, self.samples)
            keep = box.relative_to(wide).slices[1:]
            strength[n], angle[n] = slope[keep].clip(0) * self.per_slope, peak[keep]
        return strength, angle

    def _surface(self, volume: int, box: Box, retardance: Floats) -> Floats:
        if self.level_surface is not None:
            return np.full(box.shape[1:], self.level_surface, np.float32)
        if "surface" in self.files:
            return self.files["surface"].read(box.in_slice(volume))[0].astype(np.float32)
        if "intensity" in self.files:
            return profiles.surface_from_intensity(self.files["intensity"].volume(volume, box).astype("f4"))
        return profiles.surface_from_retardance(retardance)
