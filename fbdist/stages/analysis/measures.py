"""Values of each streamline, a batch to a task."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Stage
from fbdist.geometry.bundle import Bundle, quantum_um
from fbdist.methods.bundles import shape
from fbdist.stages.regions import lookup as sampling
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.sources import Region
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally
from fbdist.storage.values import StreamlineValues


class EachStreamline(Stage):
    def __init__(self, values: StreamlineValues, dtype: str, samplers: list[Sampler]) -> None:
        self.values, self.store, self.dtype, self.samplers = values, values.store, dtype, samplers
        self.name, self.writes = f"{self.store.name}_{values.kind}", [values]
        self.task_bytes = 24 * PIECE_POINTS + sampling.share_memory(samplers)

    @property
    def tasks(self) -> int:
        return len(self.store.totals)

    def create(self) -> None:
        self.values.create(self.tasks, self.dtype)

    def process(self, payload: int) -> None:
        if parts := [np.array(self.values_of(bundle)) for bundle in self.store.pieces([payload])]:
            self.values.write(payload, np.concatenate(parts, 1))

    @abstractmethod
    def values_of(self, bundle: Bundle) -> list[NDArray[Any]]:
        """An array for each name."""

    def finish(self, tally: Tally) -> None:
        self.values.publish()


class MeasureStreamlines(EachStreamline):
    def __init__(self, store: StreamlineStore, maps: list[Layer]) -> None:
        names = ["length_um", "tortuosity", "max_deviation_um", *(f"mean_{layer.name}" for layer in maps)]
        samplers = [Sampler(layer.known, layer.grid, store.grid) for layer in maps]
        super().__init__(StreamlineValues(store, "measures", names), "float32", samplers)
        self.reads, self.settings = (
            [store, *(each for layer in maps for each in layer.with_definition)],
            names,
        )

    def values_of(self, bundle: Bundle) -> list[NDArray[Any]]:
        length, tortuosity, deviation = shape.measure(bundle.points, bundle.offsets)
        um = quantum_um(self.store.grid)
        return [
            length * um,
            tortuosity,
            deviation * um,
            *(sampler.means(bundle) for sampler in self.samplers),
        ]


class MeetRegions(EachStreamline):
    """1 for each named region that a streamline passes through."""

    def __init__(self, store: StreamlineStore, regions: dict[str, Region]) -> None:
        samplers = [Sampler.of_region(region, store.grid) for region in regions.values()]
        super().__init__(StreamlineValues(store, "regions", list(regions)), "uint8", samplers)
        self.reads = [store, *(item for region in regions.values() for item in region.reads)]
        self.settings = [(name, region.settings) for name, region in regions.items()]

    def values_of(self, bundle: Bundle) -> list[NDArray[Any]]:
        return [sampler.touched(bundle) for sampler in self.samplers]
