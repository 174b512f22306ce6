"""From the folder of a result to its viewer."""

from fbdist.errors import InputError
from fbdist.job.load import load_job
from fbdist.report.contents import Contents, is_flat
from fbdist.report.page import NAME
from fbdist.report.viewer.scene import Scene
from fbdist.report.viewer.server import Viewer
from fbdist.stages.pipeline import make_plan
from fbdist.storage.folder import ResultFolder


def open_viewer(folder: ResultFolder, port: int, warnings: list[str]) -> Viewer:
    """Bound to its port, and not yet serving. Port 0 takes any that is free."""
    folder.summary()
    job = load_job((folder / "job.yaml").url, output=folder.location.url)
    contents = Contents.of(folder, make_plan(job).volume)
    if (grid := contents.grid) is None:
        raise InputError(f"{folder.location}: has no finished image yet. Run its job first.")
    scene = Scene(folder.location.name, contents, grid, is_flat(job.job, grid))
    return Viewer(scene, folder / NAME, port)
