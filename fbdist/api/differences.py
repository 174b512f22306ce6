"""The angular difference of two finished results."""

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.geometry.box import three
from fbdist.geometry.tiling import Tiling
from fbdist.reference.registration.space import Space
from fbdist.reference.scan.difference import AngularDifference, DrawDifference, directions_of
from fbdist.reference.scan.register import as_stated
from fbdist.stages.orientation.directions import StoredDirections
from fbdist.storage.folder import ResultFolder
from fbdist.storage.tally import Tally, merge
from fbdist.storage.transform import StoredTransform


def write_difference(output: str, other: str, dest: str) -> str:
    """Works in this process, a block at a time. Returns the finding."""
    ours, theirs = (directions_of(Location.parse(each)) for each in (output, other))
    folder = ResultFolder(Location.parse(dest))
    if folder.location.exists():
        raise InputError(f"{folder.location}: already exists, and is left alone. Give a new folder.")
    space = Space(
        "reference", "reference", "reference", theirs.grid, StoredTransform(folder / "transform.npz")
    )
    space.transform.write(as_stated(ours.grid, theirs.grid))
    block = three(map(min, (1, 2048, 2048) if ours.grid.shape[0] == 1 else (128, 128, 128), ours.grid.shape))
    stage = AngularDifference(
        folder, StoredDirections(ours, block), theirs, space, {}, lambda shape, _: Tiling(shape, block)
    )
    tally: Tally = {}
    stage.create()
    for task in range(stage.tasks):
        merge(tally, stage.process(task) or {})
    if problems := stage.warnings(tally):
        folder.location.delete()
        raise InputError(problems[0])
    stage.finish(tally)
    DrawDifference(folder, stage).process(0)
    return stage.findings(tally)[0]
