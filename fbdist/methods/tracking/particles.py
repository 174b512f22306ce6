"""The state of a particle, and the segment that it leaves behind in each box.

A streamline is two particles that leave a seed in opposite directions. All that decides a particle's
next step is in its state, so it takes the same path wherever it is handed over.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.geometry.bundle import quantum_um
from fbdist.geometry.grid import Grid

PARTICLE = np.dtype(
    [
        ("id", "i8"),  # twice the seed's number, plus one for the half that runs backward
        *[(axis, "f8") for axis in "xyz"],  # position, in fractional voxel indices of the whole field
        *[(f"h{axis}", "f4") for axis in "xyz"],  # heading, a physical unit vector; zero at the seed
        *[(axis, "i4") for axis in "kji"],  # the voxel that it must look at next, which decides its block
        ("points", "i4"),  # laid so far, the seed included
        ("phase", "u1"),  # the tracker's own; zero at the seed
        ("end", "u1"),
        *[(f"m{axis}", "f4") for axis in "xyz"],  # a mark on its path, by which it notices a loop,
        *[(f"t{axis}", "f4") for axis in "xyz"],  # and its heading there
        # The rest serves `bridging`.
        *[(f"r{axis}", "f4") for axis in "xyz"],  # with memory: the mean of recent headings,
        *[(f"c{axis}", "f4") for axis in "xyz"],  # and the mean of that, which is its course
        ("wobble", "f4"),  # and the mean square of its distance from that
        *[(f"a{axis}", "f4") for axis in "xyz"],  # the heading on which it arrived where the search began
        *[(f"f{axis}", "f4") for axis in "xyz"],  # the sum of the directions that the scout has met
        ("probes", "i4"),  # the scout's steps
        *[(count, "i4") for count in ("agreed", "masked", "foreign")],  # probes of each kind
        ("span", "i4"),  # the points that a bridge would have
        ("searched_at", "i4"),  # the points that it had when a search last failed
        ("bridges", "i4"),
        ("search", "u1"),  # zero while it follows the field
        ("ray", "i1"),
        ("lost", "u1"),  # how it ends if the search fails; zero at a crossing, where it goes on
    ],
    align=True,
)
#: `count` points from `start` in an array of points, which are the particle's from its `first` on. Then the
#: particle's `bridges` and `end` as they were after them.
SEGMENT = np.dtype(
    [("id", "i8"), ("start", "i8"), ("first", "i4"), ("count", "i4"), ("bridges", "i4"), ("end", "i4")]
)
#: Fibre has resumed when it has gone on for this many voxels.
_RESUMED_VOX = 2

Particles = NDArray[Any]
Segments = NDArray[Any]


class End(IntEnum):
    """Why a particle stopped."""

    RUNNING = 0
    LEFT_VOLUME = 1
    NO_FIBRE = 2
    MAX_ANGLE = 3
    MAX_LENGTH = 4
    CUTOFF = 5
    STOP_REGION = 6
    LOOP = 7


class Rules(NamedTuple):
    """What every tracking kernel is told. Triples are (x, y, z)."""

    size: Shape
    step_vox: Triple
    least_cosine: float
    most_points: int
    #: A position times `scale`, plus `shift`, is a stored point.
    scale: Triple
    shift: Triple
    #: Where the scan ends, in voxels from the field's near face. The last cells may overhang it.
    far_face: Triple
    #: A path that comes back this near, in stored quanta, after at least so many steps, closes a loop.
    loop_width: float
    loop_steps: int
    #: The most points that may lie in a gap, and how many after it must be on fibre.
    gap_steps: int
    resume_steps: int
    #: Over how many steps the course is remembered, if at all.
    memory_steps: int
    #: Whether streamlines stay in the xy plane.
    flat: bool


def rules_for(
    field: Grid,
    stored: Grid,
    step_um: float,
    max_angle: float,
    most_points: int,
    gap_um: float = 0,
    memory_um: float = 0,
    flat: bool = False,
) -> Rules:
    """For particles that move on the grid `field`, and whose points are stored relative to `stored`."""
    loop_um = max(stored.vox_um, step_um, field.vox_um / 4)

    def steps(length_um: float) -> int:
        return math.ceil(length_um / step_um - 1e-9)

    quantum, sides = quantum_um(stored), field.voxel_um[::-1]
    shift = np.subtract(field.origin_um, stored.origin_um)[::-1] / quantum
    scan_end = np.add(stored.origin_um, stored.extent_um) - np.divide(stored.voxel_um, 2)
    far_face = np.minimum((field.index_xyz(scan_end[::-1]) + 0.5).round(9), field.shape[::-1])
    return Rules(
        field.shape[::-1],
        three(step_um / side for side in sides),
        float(np.cos(np.radians(max_angle))) if max_angle < 90 else -1.0,
        most_points,
        three(side / quantum for side in sides),
        three(shift.tolist()),
        three(far_face.tolist()),
        loop_um / quantum,
        steps(4 * loop_um),
        steps(gap_um),
        steps(_RESUMED_VOX * stored.vox_um),
        steps(memory_um),
        flat,
    )


class Tracker(Protocol):
    """A tracking algorithm."""

    @property
    def reach(self) -> int:
        """How many voxels beyond a box it reads while a particle is in the box."""

    def prepare(self, stored: NDArray[Any]) -> NDArray[Any]:
        """A piece of the stored field (channel, z, y, x) in the form that `advance` takes. It is cached."""

    def advance(
        self,
        particles: Particles,
        box: Box,
        field: Any,
        field_box: Box,
        points: NDArray[np.int32],
        used: int,
        segments: Segments,
    ) -> int:
        """Move each particle until it ends, must look outside `box`, or `points` is full.

        Appends to `points` from `used` on, describes each particle's share in `segments`, and returns
        how much of `points` is then used.
        """


def launch(seeds: NDArray[np.int64], index_xyz: NDArray[np.float64]) -> Particles:
    """The two particles of each seed."""
    particles = np.zeros(2 * len(seeds), PARTICLE)
    particles["id"] = (2 * seeds[:, None] + [0, 1]).ravel()
    for position, voxel, values in zip("xyz", "ijk", np.repeat(index_xyz, 2, axis=0).T, strict=True):
        particles[position], particles[voxel] = values, np.floor(values + 0.5)
    return particles


def grouped_by_block(particles: Particles, block: Shape, counts: Shape) -> list[tuple[int, Particles]]:
    """The particles of each block of a tiling, by its number."""
    if not len(particles):
        return []
    k, j, i = (particles[axis].astype(np.int64) // side for axis, side in zip("kji", block, strict=True))
    numbers = (k * counts[1] + j) * counts[2] + i
    order = np.argsort(numbers, kind="stable")
    found, starts = np.unique(numbers[order], return_index=True)
    return list(zip(found.tolist(), np.split(particles.take(order), starts[1:]), strict=True))


def joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """`np.concatenate` for records of one type, without its slow field-by-field copy."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
