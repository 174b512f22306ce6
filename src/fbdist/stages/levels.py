"""The one offset and gain that every block of a volume shares."""

from fbdist.methods.tensor.levels import levels_of, sample_boxes
from fbdist.stages.sources import Volume
from fbdist.stages.stage import Stage
from fbdist.storage.note import Note


class FindLevels(Stage):
    name = "levels"

    def __init__(self, volume: Volume, note: Note) -> None:
        self.volume, self.note = volume, note
        self.reads, self.writes = [volume], [note]

    def process(self, payload: int) -> None:
        self.note.write(levels_of(self.volume.read(box) for box in sample_boxes(self.volume.grid.shape)))
