"""The paper's forward model and its Nelder–Mead fit, written apart from the code that they test."""

import functools
import math
from unittest import mock

import numpy as np
import tifffile
from scipy import ndimage
from scipy.optimize import minimize

from support import run_job, texture

DN = 6.2e-4
VOXEL = {"z": "150 um", "y": "10 um", "x": "10 um"}


def axes(in_plane, through_plane):
    theta, alpha = np.broadcast_arrays(np.radians(in_plane), np.radians(through_plane))
    return np.stack([np.cos(theta) * np.cos(alpha), np.sin(theta) * np.cos(alpha), np.sin(alpha)], -1)


def random_axes(shape, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(*shape, 3))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def measure(axis, tilt, about="y", dn=DN, noise=0.0, relative=0.0, seed=0):
    """Apparent birefringence and degrees, by equations 2 to 4. `noise` is a share of DN."""
    c, s = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
    beam = np.array([s, 0, c] if about == "y" else [0, -s, c])
    along = axis @ beam
    vector = (axis - along[..., None] * beam) * (dn * np.sqrt((1 - along**2).clip(0)))[..., None]
    seen = (
        vector[..., 0] / c + 1j * vector[..., 1] if about == "y" else vector[..., 0] + 1j * vector[..., 1] / c
    )
    a, b = np.random.default_rng([seed, int(tilt) + 90, about == "y"]).normal(size=(2, *seen.shape))
    seen = seen + (a + 1j * b) * (noise * DN + relative * abs(seen))
    return abs(seen).astype(np.float32), ((np.degrees(np.angle(seen)) + 90) % 180 - 90).astype(np.float32)


def nelder_mead(normal, tilted, tilt=15):
    """One pixel as the paper fits it: from zero, with x and y swapped beyond ±45°."""
    c, s = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
    (d1, t1), (d2, t2) = ((float(d) / DN, math.radians(t)) for d, t in (normal, tilted))
    if abs(t1) >= math.pi / 4:  # the swap moves the wrap of both angles from ±90° to 0°
        t1, t2 = t1 % math.pi, t2 % math.pi
    v1 = d1 * math.cos(t1), d1 * math.sin(t1), 0
    v2 = d2 * c * math.cos(t2), d2 * math.sin(t2), -d2 * s * math.cos(t2)

    def cost(n):
        x, y, z = n.tolist()
        total, size = 0.0, x * x + y * y + z * z + 1e-300
        for (px, pz), v in (((0, 1), v1), ((s, c), v2)):
            along = px * x + pz * z
            sine = math.sqrt(max(0, 1 - along * along / size))
            total += ((x - along * px) * sine - v[0]) ** 2 + (y * sine - v[1]) ** 2
            total += ((z - along * pz) * sine - v[2]) ** 2
        return total

    # fminsearch's first simplex has sides of 0.00025 in the units of birefringence.
    simplex = np.vstack([np.zeros(3), np.eye(3) * 0.00025 / DN])
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-20 / DN**2}
    return minimize(cost, np.zeros(3), method="Nelder-Mead", options=options).x * DN


def save(folder, name, values):
    tifffile.imwrite(folder / name, values, photometric="minisblack")
    return name


def view(folder, tilt, maps, name=None, **keys):
    """An entry of `input.views`, with its two maps saved as TIFF."""
    name = name or f"tilt{tilt}"
    files = {"birefringence": f"{name}_dn.tif", "orientation": f"{name}_angle.tif"}
    return {
        "tilt": tilt,
        **{k: save(folder, f, m) for (k, f), m in zip(files.items(), maps, strict=True)},
        **keys,
    }


def views_of(folder, axis, **options):
    return [view(folder, tilt, measure(axis, tilt, **options)) for tilt in (0, 15)]


# Drawing takes longer than these small jobs do, and the phantom's jobs test it.
@mock.patch("fbdist.api.running.write_report", new=lambda *_: None)
@mock.patch(
    "fbdist.modalities.psoct.histograms.draw_angle_histograms", new=lambda target, _: target.write_bytes(b"")
)
def run_views(folder, views, registration="none", orientation=None, voxel_size=VOXEL, **sections):
    orientation = {"method": "psoct", "registration": registration, **(orientation or {})}
    sections, given = {"pyramids": False} | sections, {"views": views} | sections.get("given", {})
    sections.pop("given", None)
    return run_job(folder, None, voxel_size=voxel_size, input=given, orientation=orientation, **sections)


def smooth_field(shape, seed=0):
    """A function from (y, x) to axes that take every in-plane angle, and to a mottled birefringence."""
    pad = 80
    mottle = sum(
        (texture((shape[0] + 2 * pad, shape[1] + 2 * pad), seed, scale) - 128) / 255 for scale in (2, 6)
    )

    def field(y, x):
        strength = DN * (
            1 + 0.8 * ndimage.map_coordinates(mottle, [y + pad, x + pad], order=3, mode="mirror")
        )
        return axes(0.6 * x + 0.3 * y, 35 * np.sin(x / 50 + y / 70)), strength

    return field


@functools.cache
def warped_views(shape, degrees, ripple, noise=0.01):
    """Both views' maps, the true axes, and the true shifts (x, y) and turn of the tilted view."""
    field, (y, x) = smooth_field(shape), np.indices(shape, float)
    c, s, row, column = math.cos(math.radians(degrees)), math.sin(math.radians(degrees)), *np.divide(shape, 2)

    def forward(y, x):
        v, u = y - row, (x - column) * math.cos(math.radians(15))
        wave = ripple * np.array([np.sin(x / 45 + y / 80), np.cos(y / 50)])
        return np.array([row + s * u + c * v - 5.5, column + c * u - s * v + 8.25]) + wave

    def turn(y, x):
        (yy, xy), (yx, xx) = (
            forward(y + 0.5, x) - forward(y - 0.5, x),
            forward(y, x + 0.5) - forward(y, x - 0.5),
        )
        left, _, right = np.linalg.svd(np.stack([xx, xy, yx, yy], -1).reshape(*y.shape, 2, 2))
        rotation = left @ right
        return np.degrees(np.arctan2(rotation[..., 1, 0], rotation[..., 0, 0]))

    source = np.array([y, x])
    for _ in range(15):
        source -= forward(*source) - [y, x]
    (truth, strength), (moved, its_strength) = field(y, x), field(*source)
    tilted = measure(moved, 15, dn=its_strength, noise=noise)
    tilted = tilted[0], ((tilted[1] + turn(*source) + 90) % 180 - 90).astype(np.float32)
    shifts = (forward(y, x) - [y, x])[::-1]
    return [measure(truth, 0, dn=strength, noise=noise), tilted], truth, (shifts, turn(y, x))
