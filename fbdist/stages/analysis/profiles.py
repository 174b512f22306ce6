"""The mean and spread of maps along bundles."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage, Stage
from fbdist.figures.analysis import draw_profiles
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.bundle import Bundle, offsets_of, quantum_um
from fbdist.job.analysis import Profile
from fbdist.methods.bundles.clustering import resampled
from fbdist.methods.bundles.profiles import Curves, from_first_to_last, mean_curve, oriented_like
from fbdist.methods.bundles.shape import in_short_steps
from fbdist.stages.draft import Draft
from fbdist.stages.regions.lookup import Sampler, share_memory
from fbdist.stages.sources import Region
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS, StreamlineStore
from fbdist.storage.values import StreamlineValues
from fbdist.words import format_length

_REFERENCE_STREAMLINES, _AT_ONCE = 500, 1024
_LEAST_STREAMLINES, _LEAST_VOXELS = 10, 5


@dataclass(frozen=True)
class Members:
    """The streamlines of one profile."""

    store: StreamlineStore
    given: Profile
    #: Which regions each streamline meets.
    met: StreamlineValues | None
    #: The first and last of the regions, if there are two or more.
    ends: list[Sampler]

    def curves(self, batch: int) -> Iterator[tuple[NDArray[np.int64], Curves]]:
        """Their ranks, and their points in quanta. With `ends` they run from the first to the last."""
        chosen = np.ones(self.store.totals[batch, 0], bool)
        if self.met:
            for name in self.given.through:
                chosen &= self.met.read(batch, name) > 0
        seeds, step = self.store.kept(batch)[0], 1.001 * self.store.grid.vox_um / quantum_um(self.store.grid)
        for bundle in self.store.picked(batch, np.flatnonzero(chosen)):
            for part in map(self._between_ends, in_short_steps(bundle, step, PIECE_POINTS)):
                for start in range(0, len(part.counts), _AT_ONCE):
                    some = part.sliced(slice(start, min(start + _AT_ONCE, len(part.counts))))
                    points = resampled(some.points.astype(np.float32), some.offsets, self.given.points)
                    yield np.searchsorted(seeds, some.seeds), points

    def _between_ends(self, bundle: Bundle) -> Bundle:
        if not self.ends:
            return bundle
        first, last = (np.split(end.at(bundle.points), bundle.offsets[1:-1]) for end in self.ends)
        orders = [from_first_to_last(*pair, self.given.clip) for pair in zip(first, last, strict=True)]
        counts = np.array([*map(len, orders)])
        points = bundle.points[np.concatenate(orders) + offsets_of(bundle.counts)[:-1].repeat(counts)]
        return Bundle(bundle.seeds, counts, points).selected(counts > 1)


class FindMeanCurves(Stage):
    """What the streamlines of each bundle are oriented by, where no two regions tell their ends."""

    name, task_bytes = "profile_references", 80 * PIECE_POINTS

    def __init__(
        self, draft: Draft, bundles: dict[str, Members], store: StreamlineStore, met: StreamlineValues | None
    ) -> None:
        self.bundles, self.note = bundles, draft.folder.note("profile_references")
        self.reads, self.writes = [store, *filter(None, [met])], [self.note]
        self.settings = {name: members.given.model_dump() for name, members in bundles.items()}

    def process(self, payload: int) -> None:
        self.note.write(
            {name: self._of(members) for name, members in self.bundles.items() if not members.ends}
        )

    def _of(self, members: Members) -> list[Any]:
        parts = (curves for n in range(len(members.store.totals)) for _, curves in members.curves(n))
        first = list(itertools.islice(itertools.chain.from_iterable(parts), _REFERENCE_STREAMLINES))
        return mean_curve(np.array(first)).tolist() if first else []


class ProfileSums(NamedTuple):
    """By bundle: (x, y, z and then each map; count, weight, weighted sum and sum of squares; point)."""

    sums: dict[str, list[Any]]


class Profiles(ResultStage[ProfileSums]):
    """One task per batch. Batches owe nothing to the cut, and are added in order."""

    name, result = "profiles", ProfileSums

    def __init__(
        self, draft: Draft, means: FindMeanCurves, maps: dict[str, Layer], weights: StreamlineValues | None
    ) -> None:
        self.bundles, self.means, self.weights = means.bundles, means.note, weights
        self.store = next(iter(self.bundles.values())).store
        self.maps = {name: Sampler(layer.known, layer.grid, self.store.grid) for name, layer in maps.items()}
        self.table, self.figure = draft.folder / "tables/profiles.csv", draft.folder / "figures/profiles.png"
        self.reads = [*means.reads, self.means, *filter(None, [weights])]
        self.reads += [each for layer in maps.values() for each in layer.with_definition]
        self.writes = [self.table, self.figure]
        ends = [end for members in self.bundles.values() for end in members.ends]
        self.task_bytes = share_memory([*self.maps.values(), *ends]) + 8 * BATCH_SEEDS * _AT_ONCE

    @property
    def tasks(self) -> int:
        return len(self.store.totals)

    def process(self, payload: int) -> ProfileSums:
        return ProfileSums({name: self._sums(name, payload).tolist() for name in self.bundles})

    def _sums(self, name: str, batch: int) -> NDArray[np.float64]:
        members = self.bundles[name]
        sums = np.zeros((3 + len(members.given.maps), 4, members.given.points))
        weights = self.weights.read(batch, "weight") if self.weights else np.ones(BATCH_SEEDS)
        for ranks, curves in members.curves(batch):
            curves = curves if members.ends else oriented_like(curves, np.array(self.means.value[name]))
            sampled = (self.maps[each].interpolated(curves.reshape(-1, 3)) for each in members.given.maps)
            for total, values in zip(sums, [*curves.reshape(-1, 3).T, *sampled], strict=True):
                values = values.reshape(len(ranks), -1).astype(np.float64)
                known, values = np.isfinite(values), np.nan_to_num(values)
                weight = known * weights[ranks, None]
                total += np.sum([known, weight, weight * values, weight * values**2], 1)
        return sums

    def _totals(self, found: dict[int, ProfileSums]) -> dict[str, NDArray[np.float64]]:
        totals = {name: sum(np.array(each.sums[name]) for each in found.values()) for name in self.bundles}
        return {
            name: total for name, total in totals.items() if isinstance(total, np.ndarray) and total.any()
        }

    def _course(self, total: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
        """Means and standard deviations, and the mean curve's points and distances in µm."""
        with np.errstate(invalid="ignore"):
            means = total[:, 2] / total[:, 1]
            spreads = np.sqrt((total[:, 3] / total[:, 1] - means**2).clip(0))
        places = means[:3].T * quantum_um(self.store.grid) + self.store.grid.origin_um[::-1]
        return means, spreads, places, np.r_[0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum()]

    def finish(self, found: dict[int, ProfileSums]) -> None:
        rows, panels = [], {}
        for name, total in self._totals(found).items():
            means, spreads, places, along = self._course(total)
            for n, quantity in enumerate(self.bundles[name].given.maps, 3):
                panels[f"{name} (n = {int(total[0, 0, 0]):,})", quantity] = along, means[n], spreads[n]
                columns = np.c_[along, places, means[n], spreads[n]].tolist()
                rows += [[name, quantity, k, int(total[n, 0, k]), *rounded(c)] for k, c in enumerate(columns)]
        header = [
            "bundle",
            "map",
            "point",
            "streamlines",
            "distance_um",
            "x_um",
            "y_um",
            "z_um",
            "mean",
            "sd",
        ]
        write_table(self.table, header, rows)
        draw_profiles(self.figure, panels)

    def findings(self, found: dict[int, ProfileSums]) -> list[str]:
        return [
            f"{name} has {int(total[0, 0, 0]):,} streamlines" for name, total in self._totals(found).items()
        ]

    def warnings(self, found: dict[int, ProfileSums]) -> list[str]:
        totals = self._totals(found)
        doubts = ((name, self._doubt(totals.get(name))) for name in self.bundles)
        return [f"analysis.profiles.{name} {doubt}" for name, doubt in doubts if doubt]

    def _doubt(self, total: NDArray[np.float64] | None) -> str:
        if total is None:
            return "has no streamline. Check its regions, or seed more densely."
        _, spreads, _, along = self._course(total)
        apart = float(np.median(np.linalg.norm(spreads[:3], axis=0))) * quantum_um(self.store.grid)
        if along[-1] < _LEAST_VOXELS * self.store.grid.vox_um:
            return f"is only {format_length(along[-1])} long. Give regions that lie further apart."
        if apart > along[-1] / 2:
            return (
                f"is no single bundle: its streamlines lie {format_length(apart)} from their mean curve, "
                f"which is {format_length(along[-1])} long. Give a region at each end, on one side."
            )
        count = int(total[0, 0, 0])
        return f"rests on only {count} streamlines. Seed more densely." * (count < _LEAST_STREAMLINES)


def plan_profiles(
    draft: Draft,
    given: dict[str, Profile],
    store: StreamlineStore,
    regions: dict[str, Region],
    maps: dict[str, Layer],
    met: StreamlineValues | None,
    weights: StreamlineValues | None,
) -> None:
    bundles = {}
    for name, profile in given.items():
        ends = [profile.through[0], profile.through[-1]] if len(profile.through) > 1 else []
        bundles[name] = Members(
            store, profile, met, [Sampler.of_region(regions[n], store.grid) for n in ends]
        )
    draft.add(Profiles(draft, draft.add(FindMeanCurves(draft, bundles, store, met)), maps, weights))
