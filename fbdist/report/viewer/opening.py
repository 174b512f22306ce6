"""From the folder of a result to its viewer."""

from fbdist.errors import InputError
from fbdist.job.load import LoadedJob, load_job
from fbdist.modalities.table import modality_named
from fbdist.pipeline import make_plan
from fbdist.report.contents import ResultContents
from fbdist.report.viewer.scene import Scene
from fbdist.report.viewer.server import Viewer
from fbdist.stages.ingest.filters import Unstored
from fbdist.storage.folder import REPORT, ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.storage.volume import Volume


def open_viewer(folder: ResultFolder, port: int) -> Viewer:
    """Bound to its port, and not yet serving. Port 0 takes any that is free."""
    folder.summary()
    loaded, warnings = load_job((folder / "job.yaml").url, output=folder.location.url), []
    try:
        volume = _scan(folder, loaded)
    except InputError as error:
        volume = None
        warnings.append(f"The scan is not shown at full resolution, as the result holds no copy. {error}")
    modality = modality_named(loaded.job.orientation.method)
    contents = ResultContents.of(folder, modality.stand_in, volume)
    if (grid := contents.grid) is None:
        raise InputError(f"{folder.location}: has no finished image yet. Run its job first.")
    scene = Scene(folder.location.name, contents, grid, modality.in_plane(loaded.job, grid))
    scene.warnings += warnings
    return Viewer(scene, folder / REPORT, port)


def _scan(folder: ResultFolder, loaded: LoadedJob) -> Volume | None:
    """The result's copy of the scan, or else the input that its job names, which was read in place."""
    if f"volume{SUFFIX}" in folder.finished():
        return Layer.open(folder / f"volume{SUFFIX}")
    volume = make_plan(loaded).volume if loaded.job.input.path else None
    if isinstance(volume, Unstored):
        return volume if volume.location.exists() else None
    return None if volume is None or folder.location.holds(volume.location) else volume
