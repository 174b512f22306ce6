"""From the job's `analysis` and `regions` to stages."""

from fbdist.job.analysis import Analysis, Connectome, Histogram
from fbdist.job.section import suggestion
from fbdist.methods.spherical_histogram import Bins
from fbdist.stages.analysis.cells import CellProducts
from fbdist.stages.analysis.clusters import ClusterBatches, MergeClusters
from fbdist.stages.analysis.connectivity import Connectivity, LabelEnds, ListLabels
from fbdist.stages.analysis.density import TrackDensity
from fbdist.stages.analysis.laminae import MeasureLaminae
from fbdist.stages.analysis.measures import MeasureStreamlines, MeetRegions
from fbdist.stages.analysis.profiles import plan_profiles
from fbdist.stages.analysis.regions import RegionStatistics
from fbdist.stages.analysis.samples import Measured, Samples
from fbdist.stages.analysis.summaries import CompareRegions, SummariseBundles
from fbdist.stages.analysis.weights import plan_weights
from fbdist.stages.draft import Draft
from fbdist.stages.export.files import ExportStreamlines, Tractograms
from fbdist.stages.fod import Fods
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.regions.files import plan_labels
from fbdist.stages.regions.planner import plan_named, plan_region
from fbdist.stages.sources import Nodes, Region
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.values import StreamlineValues

_NEED_STREAMLINES = ("measures", "clusters", "track_density", "connectivity", "weights", "profiles")


def plan_analysis(
    draft: Draft, directions: Directions, fods: Fods | None, store: StreamlineStore | None
) -> Tractograms:
    job, asked, fa = draft.job, draft.job.analysis or Analysis(), None
    _check(draft, asked)
    regions = {name: plan_region(draft, spec, f"regions.{name}") for name, spec in job.regions.items()}
    if regions or asked.histogram:
        given = asked.histogram or Histogram()
        fa = draft.add(
            RegionStatistics(draft, directions, regions, Bins(given.pole, given.bin), draft.in_plane)
        ).note
    if asked.peaks and fods:
        draft.add(CellProducts(draft, fods.fod, fods.density, draft.in_plane))
    if asked.laminae:
        draft.add(MeasureLaminae(draft, directions, regions, asked.laminae.populations))
    tractograms, measured = _plan_bundles(draft, asked, store, regions, fods) if store else ({}, [])
    if asked.compare:
        draft.add(CompareRegions(draft, Samples(fa, measured)))
    return tractograms


def _check(draft: Draft, asked: Analysis) -> None:
    for key in ("peaks", "weights"):
        if getattr(asked, key) and not (draft.job.fod and draft.job.fod.lmax):
            raise draft.error(f"analysis.{key}", "needs FODs. Add a fod section, with an lmax of 2 or more.")
    for key in _NEED_STREAMLINES:
        if getattr(asked, key) and draft.job.tracking is None:
            raise draft.error(f"analysis.{key}", "needs streamlines. Add a tracking section.")
    if asked.compare and len(draft.job.regions) < 2:
        raise draft.error("analysis.compare", "needs two regions or more. Name them under regions.")


def _plan_bundles(
    draft: Draft, asked: Analysis, store: StreamlineStore, regions: dict[str, Region], fods: Fods | None
) -> tuple[Tractograms, list[Measured]]:
    tractograms: Tractograms = {store: []}
    measured: list[Measured] = []
    regions = regions | {
        region: plan_named(draft, region, f"analysis.profiles.{name}.through")
        for name, profile in asked.profiles.items()
        for region in profile.through
    }
    weights = plan_weights(draft, asked.weights, fods.fod, store) if asked.weights and fods else None
    tractograms[store] += [weights] if weights else []
    if asked.track_density:
        cell = draft.cell_of(asked.track_density.um(draft.grid), draft.grid)
        draft.add(TrackDensity(draft, "track_density", store, draft.grid.coarsened(cell)))
    if asked.connectivity:
        tractograms[store].append(_plan_connectivity(draft, asked.connectivity, store, weights))
    if asked.clusters:
        batches = draft.add(ClusterBatches(draft, store, asked.clusters))
        clusters = draft.add(MergeClusters(draft, batches, asked.clusters.min_size))
        tractograms[store].append(clusters.labels)
        tractograms[clusters.centroids] = [clusters.sizes]
    for each, values in tractograms.items():
        met = draft.add(MeetRegions(each, regions)).values if regions else None
        values += [met] if met else []
        if asked.measures:
            maps = [_map(draft, name, "measures") for name in dict.fromkeys(asked.measures.maps)]
            values.append(draft.add(MeasureStreamlines(each, maps)).values)
            measured.append((values[-1], met))
        if asked.profiles and each is store:
            sampled = {m: _map(draft, m, f"profiles.{n}") for n, p in asked.profiles.items() for m in p.maps}
            plan_profiles(draft, asked.profiles, store, regions, sampled, met, weights)
        if asked.measures or asked.weights or each is not store:
            draft.add(ExportStreamlines(each, "csv", draft.folder / f"tables/{each.name}.csv", values))
    if measured:
        draft.add(SummariseBundles(draft, Samples(None, measured)))
    return tractograms, measured


def _map(draft: Draft, name: str, key: str) -> Layer:
    maps = [n for n, m in draft.maps.items() if m.encoding.channels is None and m.encoding.kind == "scalar"]
    if name not in maps:
        message = f'the job makes no map "{name}" that can be averaged. {suggestion(name, maps)}'
        raise draft.error(f"analysis.{key}.maps", message)
    return draft.maps[name]


def _plan_connectivity(
    draft: Draft, spec: Connectome, store: StreamlineStore, weights: StreamlineValues | None
) -> StreamlineValues:
    key = "analysis.connectivity"
    if spec.path:
        labels = plan_labels(draft, spec, f"{key}.path")
        nodes = Nodes(labels, draft.add(ListLabels(draft, labels.volume, spec)).note)
    else:
        nodes = draft.anatomy(key).nodes(spec, key)
    ends = draft.add(LabelEnds(store, nodes.labels)).values
    draft.add(Connectivity(draft, ends, nodes))
    if weights:
        draft.add(Connectivity(draft, ends, nodes, weights))
    return ends
