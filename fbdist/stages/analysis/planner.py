"""From the job's `analysis` and `regions` to stages."""

from fbdist.engine.plan import Plan
from fbdist.job.analysis import Analysis, Histogram
from fbdist.job.regions import RegionSpec
from fbdist.job.section import suggestion
from fbdist.methods.spherical_histogram import Bins
from fbdist.stages.analysis.cells import CellProducts
from fbdist.stages.analysis.clusters import ClusterBatches, MergeClusters
from fbdist.stages.analysis.connectivity import Connectivity, LabelEnds, ListLabels
from fbdist.stages.analysis.density import TrackDensity
from fbdist.stages.analysis.measures import Measure, MeetRegions
from fbdist.stages.analysis.regions import RegionStatistics
from fbdist.stages.analysis.samples import Samples
from fbdist.stages.analysis.summaries import CompareRegions, SummariseBundles
from fbdist.stages.export.files import ExportStreamlines, planned_values
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.stage import in_plane
from fbdist.stages.regions.planner import plan_labels, plan_region
from fbdist.stages.sources import Region
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore

_NEED_STREAMLINES = ("measures", "clusters", "track_density", "connectivity")


def plan_analysis(plan: Plan, directions: Directions) -> None:
    job, asked, fa = plan.job, plan.job.analysis or Analysis(), None
    _check(plan, asked)
    regions = {name: plan_region(plan, spec, f"regions.{name}") for name, spec in job.regions.items()}
    if regions or asked.histogram:
        given = asked.histogram or Histogram()
        fa = plan.add(
            RegionStatistics(plan, directions, regions, Bins(given.pole, given.bin), in_plane(plan))
        ).note
    if asked.peaks:
        plan.add(CellProducts(plan, plan.layers["fod"], in_plane(plan)))
    bundles = _plan_bundles(plan, asked, plan.streamlines, regions) if plan.streamlines else Samples(None, [])
    if asked.compare:
        plan.add(CompareRegions(plan, Samples(fa, bundles.measured)))


def _check(plan: Plan, asked: Analysis) -> None:
    if asked.peaks and not (plan.job.fod and plan.job.fod.lmax):
        raise plan.error("analysis.peaks", "needs FODs. Add a fod section, with an lmax of 2 or more.")
    for key in _NEED_STREAMLINES:
        if getattr(asked, key) and plan.streamlines is None:
            raise plan.error(f"analysis.{key}", "needs streamlines. Add a tracking section.")
    if asked.compare and len(plan.job.regions) < 2:
        raise plan.error("analysis.compare", "needs two regions or more. Name them under regions.")


def _plan_bundles(plan: Plan, asked: Analysis, store: StreamlineStore, regions: dict[str, Region]) -> Samples:
    stores, measured = [store], []
    if asked.track_density:
        cell = plan.grid.whole_voxels(asked.track_density.um(plan.grid))
        cell = 1 if in_plane(plan) else cell[0], cell[1], cell[2]
        plan.add(TrackDensity(plan, "track_density", store, plan.grid.coarsened(cell)))
    if asked.connectivity:
        _plan_connectivity(plan, asked.connectivity, store)
    if asked.clusters:
        batches = plan.add(ClusterBatches(plan, store, asked.clusters))
        stores.append(plan.add(MergeClusters(plan, batches, asked.clusters.min_size)).centroids)
    for each in stores:
        met = plan.add(MeetRegions(each, regions)).values if regions else None
        if asked.measures:
            maps = [_map(plan, name) for name in dict.fromkeys(asked.measures.maps)]
            measured.append((plan.add(Measure(each, maps)).values, met))
        if asked.measures or each is not store:
            table = plan.folder / f"tables/{each.name}.csv"
            plan.add(ExportStreamlines(each, "csv", table, planned_values(plan, each)))
    samples = Samples(None, measured)
    if measured:
        plan.add(SummariseBundles(plan, samples))
    return samples


def _map(plan: Plan, name: str) -> Layer:
    maps = [n for n, m in plan.layers.items() if m.encoding.channels is None and m.encoding.kind == "scalar"]
    if name not in maps:
        message = f'the job makes no map "{name}" that can be averaged. {suggestion(name, maps)}'
        raise plan.error("analysis.measures.maps", message)
    return plan.layers[name]


def _plan_connectivity(plan: Plan, spec: RegionSpec, store: StreamlineStore) -> None:
    labels = plan_labels(plan, spec, "analysis.connectivity.path")
    listed = plan.add(ListLabels(plan, labels.volume, spec)).note
    plan.add(Connectivity(plan, plan.add(LabelEnds(store, labels)).values, listed))
