"""The samples that a result offers to statistics: FA by voxel, and measures by streamline or centroid."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.files.tables import rounded, write_table
from fbdist.job.regions import WHOLE
from fbdist.methods.field import FRACTION_UNIT
from fbdist.methods.statistics import Sample, Test, compare
from fbdist.storage import tally
from fbdist.storage.folder import ResultFolder
from fbdist.storage.note import Note
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.values import StreamlineValues

NOT_INDEPENDENT = (
    "Neighbouring voxels and streamlines are not independent samples, so these p values are far too small. "
    "Read the effect sizes, and use fbdist cohort to compare animals."
)
FA_NOTE = "fa_by_region"
#: Beyond this many streamlines, values are cut to 16 significant bits, which bounds the distinct ones.
_MOST_EXACT = 2**21
#: The measures of some streamlines, and which regions each meets.
Measured = tuple[StreamlineValues, StreamlineValues | None]


def fa_samples(counts: Mapping[str, Any]) -> dict[str, Sample]:
    return {
        name: Sample.tallied(np.arange(len(c)) / FRACTION_UNIT, np.array(c)) for name, c in counts.items()
    }


@dataclass(frozen=True)
class Samples:
    fa: Note | None
    #: For streamlines and for centroids.
    measured: list[Measured]

    @classmethod
    def of_result(cls, folder: ResultFolder) -> "Samples":
        finished, note, measured = folder.finished(), folder.note(FA_NOTE), []
        for name in filter(finished.__contains__, ("streamlines.zarr", "centroids.zarr")):
            values = StreamlineValues.among(StreamlineStore.open(folder / name), finished)
            if "measures" in values:
                measured.append((values["measures"], values.get("regions")))
        return cls(note if folder.relative(note.location) in finished else None, measured)

    @property
    def reads(self) -> list[Note | StreamlineValues]:
        return [item for item in (self.fa, *itertools.chain(*self.measured)) if item is not None]

    @property
    def quantities(self) -> list[tuple[str, str]]:
        """What is counted, and what of it."""
        of_voxels = [("voxels", "fa")] if self.fa and self.fa.value else []
        return of_voxels + [(values.store.name, name) for values, _ in self.measured for name in values.names]

    def by_region(self, of: str, quantity: str) -> dict[str, Sample]:
        if of == "voxels" and self.fa:
            return fa_samples(tally.from_json(self.fa.value))
        values, regions = next(pair for pair in self.measured if pair[0].store.name == of)

        def pieces(region: str | None) -> Iterator[NDArray[Any]]:
            for batch in range(len(values.store.totals)):
                piece = values.read(batch, quantity)
                if values.store.firsts[-1] > _MOST_EXACT:
                    piece = (piece.view(np.uint32) + 128 & 0xFFFFFF00).view(np.float32)
                yield piece[regions.read(batch, region) > 0] if regions and region is not None else piece

        named = {name: Sample.of(pieces(name)) for name in regions.names} if regions else {}
        return {WHOLE: Sample.of(pieces(None))} | named


def write_comparison(target: Location, results: Mapping[str, Samples]) -> int:
    """Test each pair of named regions of one result, or each region across several. Returns the rows."""
    header = ["of", "quantity", "result_a", "region_a", "result_b", "region_b", "n_a", "n_b"]
    rows = list(_comparisons(results))
    write_table(target, [*header, "median_a", "median_b", *Test._fields], rows)
    return len(rows)


def _comparisons(results: Mapping[str, Samples]) -> Iterable[list[Any]]:
    for kind in dict.fromkeys(kind for samples in results.values() for kind in samples.quantities):
        groups = {
            (result, region): sample
            for result, samples in results.items()
            if kind in samples.quantities
            for region, sample in samples.by_region(*kind).items()
            if sample.size > 1 and (len(results) > 1 or region != WHOLE)
        }
        for (first, a), (second, b) in itertools.combinations(groups.items(), 2):
            if len(results) == 1 or first[1] == second[1]:
                medians = rounded([a.quantile(0.5), b.quantile(0.5)])
                shared = [*kind, *first, *second, a.size, b.size, *medians]
                yield from ([*shared, *test] for test in compare(a, b))
