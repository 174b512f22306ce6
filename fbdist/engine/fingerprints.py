"""A stage's fingerprint: a digest of its settings, its inputs, and the stages that it reads."""

from collections.abc import Iterable, Sequence
from typing import Any

from fbdist.engine.stage import Item, Stage, location_of
from fbdist.files import identity
from fbdist.files.identity import By
from fbdist.files.location import Location
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record, digest


def blank_records(stages: Iterable[Stage], folder: ResultFolder, by: By = By.CONTENT) -> dict[str, Record]:
    """A record for each stage. By times, the fingerprints are those of the first release."""
    records: dict[str, Record] = {}
    writers: dict[Location, Record] = {}
    makers: dict[Location, Stage] = {}

    def known(reads: Sequence[Any]) -> list[str]:
        inputs = {id(item): item for item in reads if location_of(item) not in writers}
        with identity.taken(by, len(set(map(location_of, inputs.values())))):
            found = {key: item.identity() for key, item in inputs.items()}
        return [found.get(id(item)) or writers[location_of(item)].fingerprint for item in reads]

    def known_apart(reads: Sequence[Item], notes: set[Location]) -> list[Any]:
        """As `known`, but whatever the notes were made from."""
        found: dict[str, str] = {}

        def of(stage: Stage) -> str:
            if stage.name not in found:
                grids = [layer.grid.to_json() for layer in stage.layers_written]
                found[stage.name] = digest([stage.version, stage.settings, each(stage.reads), grids])
            return found[stage.name]

        def each(items: Sequence[Item]) -> list[Any]:
            places = zip(map(location_of, items), known(items), strict=True)
            return [None if at in notes else of(makers[at]) if at in makers else text for at, text in places]

        return each(reads)

    def paths(items: Iterable[Item]) -> list[str]:
        return [folder.relative(location_of(item)) for item in items]

    with identity.remembered():
        for stage in stages:
            settings, reads = (by is By.TIMES and stage.as_released) or (stage.settings, stage.reads)
            read, outputs = known(reads), paths(stage.writes)
            layers = [(layer.grid.to_json(), vars(layer.encoding)) for layer in stage.layers_written]
            made_from = [writers[at] for at in map(location_of, reads) if at in writers]
            record = records[stage.name] = Record(
                stage.name,
                digest([stage.name, stage.version, settings, read, outputs, layers]),
                {writer.name: writer.fingerprint for writer in made_from},
                outputs + paths(stage.keeps),
                spare=paths(stage.keeps),
            )
            inputs = [
                text for item, text in zip(reads, read, strict=True) if location_of(item) not in writers
            ]
            record.recipe = {"version": stage.version, "settings": digest(settings), "inputs": digest(inputs)}
            if stage.foundation:
                notes, (fixed, needed) = set(map(location_of, stage.decisive_notes)), stage.foundation
                record.basis = digest([stage.version, fixed, known_apart(needed, notes), outputs, layers])
            makers |= dict.fromkeys(map(location_of, stage.writes), stage)
            writers |= dict.fromkeys(map(location_of, stage.writes), record)
    return records
