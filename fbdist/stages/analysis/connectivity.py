"""The number of streamlines between each pair of labels."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Stage
from fbdist.errors import InputError
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box
from fbdist.geometry.bundle import Bundle
from fbdist.job.regions import Conditions
from fbdist.stages.analysis.measures import EachStreamline
from fbdist.stages.draft import Draft
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.sources import Labelling, Nodes
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.tally import Tally, under
from fbdist.storage.values import StreamlineValues
from fbdist.storage.volume import Volume

MOST_LABELS = 4096
_KEY = "analysis.connectivity"


class ListLabels(BlockStage):
    """Finds the labels that exist, so that the matrix has a row even for one that nothing reaches."""

    name = "labels"
    may_refuse = True

    def __init__(self, draft: Draft, labels: Volume, spec: Conditions) -> None:
        self.labels, self.note, self.path, self.wanted = (
            labels,
            draft.folder.note("labels"),
            spec.path,
            spec.label,
        )
        self.reads, self.writes, self.settings = [labels], [self.note], spec.label
        voxel_bytes = 3 * labels.dtype.itemsize + 1
        self.tiling = draft.tiling(labels.grid.shape, lambda block: voxel_bytes * Box.of(block).size)
        self.task_bytes = voxel_bytes * self.tiling[0].size

    def process_block(self, box: Box) -> Tally:
        voxels = self.labels.read(box).ravel()
        found = np.unique(np.append(voxels[1:][voxels[1:] != voxels[:-1]], voxels[0])).astype(np.float64)
        if len(wrong := found[~(np.abs(found) < 2**53) | (found != np.rint(found))]):
            raise InputError(f"{_KEY}: {self.path} holds {wrong[0]:g}. Give a volume of whole numbers.")
        found = np.intersect1d(found, self.wanted) if self.wanted else found
        self._check_count(len(found) - 1)
        return {f"label {int(label)}": np.ones(1, np.int64) for label in found if label}

    def _check_count(self, count: int) -> None:
        if count > MOST_LABELS:
            raise InputError(f"{_KEY}: {self.path} has over {MOST_LABELS:,} labels. Choose some with label.")

    def finish(self, tally: Tally) -> None:
        if not tally:
            raise InputError(f"{_KEY}: {self.path} is empty: all its voxels are 0. Give a volume of labels.")
        self._check_count(len(tally))
        self.note.write(sorted(map(int, under(tally, "label "))))


class LabelEnds(EachStreamline):
    def __init__(self, store: StreamlineStore, labels: Labelling) -> None:
        values = StreamlineValues(store, "ends", ["start_label", "end_label"])
        super().__init__(
            values, "int64", [Sampler(functools.partial(labels.on, store.grid), store.grid, store.grid)]
        )
        self.reads, self.settings = [store, *labels.reads], labels.settings

    def values_of(self, bundle: Bundle) -> list[NDArray[Any]]:
        ends = np.concatenate([bundle.offsets[:-1], bundle.offsets[1:] - 1])
        return np.split(self.samplers[0].at(bundle.points[ends]), 2)


class Connectivity(Stage):
    """The matrix is symmetric, and a streamline with both ends in one label counts once on the diagonal."""

    task_bytes = 9 * MOST_LABELS**2

    def __init__(
        self, draft: Draft, ends: StreamlineValues, nodes: Nodes, weights: StreamlineValues | None = None
    ) -> None:
        self.name = "connectivity_weighted" if weights else "connectivity"
        self.ends, self.labels, self.names, self.weights = ends, nodes.listed, nodes.names, weights
        self.table = draft.folder / f"tables/{self.name}.csv"
        self.reads, self.writes = [ends, self.labels, *filter(None, [weights])], [self.table]

    def process(self, payload: int) -> Tally:
        labels, order, connecting = self.labels.value, np.argsort(self.labels.value), 0
        matrix = np.zeros((len(labels), len(labels)), np.float64 if self.weights else np.int64)
        for batch in range(len(self.ends.store.totals)):
            ends = np.array([self.ends.read(batch, name) for name in self.ends.names])
            labelled = np.isin(ends, labels).all(0)
            a, b = order[np.searchsorted(labels, ends[:, labelled], sorter=order)]
            each = self.weights.read(batch, "weight")[labelled] if self.weights else np.ones_like(a)
            np.add.at(
                matrix, (np.append(a, b[a != b]), np.append(b, a[a != b])), np.append(each, each[a != b])
            )
            connecting += len(a)
        labels = [self.names[label] for label in labels] if self.names else labels
        rows = ([label, *rounded(row.tolist())] for label, row in zip(labels, matrix, strict=True))
        write_table(self.table, ["label", *labels], rows)
        return {"connecting": connecting, "streamlines": int(self.ends.store.firsts[-1])}

    def findings(self, tally: Tally) -> list[str]:
        return ["{connecting:,} of {streamlines:,} streamlines have a label at both ends".format_map(tally)]
