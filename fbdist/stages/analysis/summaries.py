"""Tables and figures of the measures of streamlines, and tests between regions."""

from fbdist.engine.stage import Stage
from fbdist.figures import analysis as figures
from fbdist.files.tables import rounded, write_table
from fbdist.methods.statistics import SUMMARY, Sample
from fbdist.stages.analysis.samples import NOT_INDEPENDENT, Samples, write_comparison
from fbdist.stages.draft import Draft
from fbdist.storage.tally import Tally

_SAMPLE_BYTES = 2**28


class SummariseBundles(Stage):
    name = "bundle_statistics"
    version = 2
    task_bytes = _SAMPLE_BYTES

    def __init__(self, draft: Draft, samples: Samples) -> None:
        self.samples = samples
        self.table, self.figure = (
            draft.folder / "tables/bundles.csv",
            draft.folder / "figures/bundle_measures.png",
        )
        self.reads, self.writes = samples.reads, [self.table, self.figure]

    def process(self, payload: int) -> None:
        rows, panels = [], {}
        for of, quantity in self.samples.quantities:
            samples = self.samples.by_region(of, quantity)
            rows += [[of, quantity, name, s.size, *rounded(s.summary())] for name, s in samples.items()]
            label = quantity.replace("_um", " (µm)").replace("_", " ")
            low, high = _range([sample for sample in samples.values() if sample.size])
            panels[f"{label} of {of}"] = {name: _curve(sample, low, high) for name, sample in samples.items()}
        write_table(self.table, ["of", "quantity", "region", "n", *SUMMARY], rows)
        figures.draw_densities(self.figure, panels)


def _curve(sample: Sample, low: float, high: float) -> figures.Curve:
    """Nothing for a lone value, whose spike would flatten the other curves."""
    places, density = sample.density(low, high)
    return (places, density) if sample.size > 1 else (places[:0], density[:0])


def _range(samples: list[Sample]) -> tuple[float, float]:
    """Without the far tail, in which a few near-loops have huge tortuosity."""
    low = min((sample.quantile(0) for sample in samples), default=0)
    tails = (min(s.quantile(0.99), max(s.quantile(0.9), s.quantile(0.75) + 6 * s.spread)) for s in samples)
    high = max(tails, default=1)
    return low, max(high, low + 1e-3 * max(abs(low), 1))


class CompareRegions(Stage):
    name = "comparison"
    task_bytes = _SAMPLE_BYTES

    def __init__(self, draft: Draft, samples: Samples) -> None:
        self.samples, self.table = samples, draft.folder / "tables/comparison.csv"
        self.reads, self.writes = samples.reads, [self.table]

    def process(self, payload: int) -> Tally:
        return {"tests": write_comparison(self.table, {"": self.samples})}

    def findings(self, tally: Tally) -> list[str]:
        return [NOT_INDEPENDENT]

    def warnings(self, tally: Tally) -> list[str]:
        message = "analysis.compare found no two regions with FA or measured streamlines to test."
        return [] if tally["tests"] else [message]
