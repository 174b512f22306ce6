"""A toy brain, known at every point, as an atlas and as scans. Points are right, anterior, superior."""

import csv
import json

import numpy as np
import tifffile

from support import write_job

#: The first id has more digits than float32, and the tract has no voxels of its own.
FRONT, BACK, GENU, BODY, NUCLEUS, REST = 614454277, 12, 21, 22, 30, 1
TREE = [
    (REST, "root", "root", [REST]),
    (10, "CTX", "Cerebral cortex", [REST, 10]),
    (FRONT, "FC", "Frontal cortex", [REST, 10, FRONT]),
    (BACK, "OC", "Occipital cortex", [REST, 10, BACK]),
    (20, "cc", "corpus callosum", [REST, 20]),
    (GENU, "ccg", "genu of corpus callosum", [REST, 20, GENU]),
    (BODY, "ccb", "corpus callosum, body", [REST, 20, BODY]),
    (NUCLEUS, "CP", "Caudoputamen", [REST, NUCLEUS]),
    (40, "gone", "=Unlabelled nucleus", [REST, 40]),
]
STEPS = {"l": (1, 0, 0), "r": (-1, 0, 0), "p": (0, 1, 0), "a": (0, -1, 0), "i": (0, 0, 1), "s": (0, 0, -1)}
ATLAS_SHAPE = (48, 28, 36)
#: The fibres' direction on the right. On the left it is the mirror image.
FIBRES = np.array([0.48, 0.8, 0.36])


def points_of(shape, side_mm, letters):
    """The voxels' centres in millimetres about the middle of an image."""
    index = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    return side_mm * index @ np.array([STEPS[letter] for letter in letters], float)


def labels_at(points):
    x, y, z = np.abs(points[..., 0]), points[..., 1], points[..., 2]
    radius = np.sqrt((x / (2.6 - 0.15 * y)) ** 2 + (y / 4.2) ** 2 + ((z + 0.1 * x * x - 0.3) / 2) ** 2)
    tract, nucleus = (radius > 0.5) & (z > 0.2), (x - 1) ** 2 + (y - 0.8) ** 2 + (z + 0.5) ** 2 < 0.6
    kinds = [radius > 1, (radius > 0.75) & (y > 0), radius > 0.75, tract & (y > 1), tract, nucleus]
    return np.select(kinds, [0, FRONT, BACK, GENU, BODY, NUCLEUS], REST).astype(np.uint32)


def image_at(points, greys):
    """`greys` are those of cortex, tract, nucleus and the rest."""
    labels, (x, y, z) = labels_at(points), np.moveaxis(points, -1, 0)
    kinds = [np.isin(labels, ids) for ids in ([FRONT, BACK], [GENU, BODY], NUCLEUS, REST)]
    return np.select(kinds, greys) * (1 + 0.2 * np.cos(3 * x) * np.sin(2.5 * y + 1) * np.cos(3 * z + y))


def write_atlas(folder):
    folder.mkdir(parents=True)
    points = points_of(ATLAS_SHAPE, 0.2, "asr")
    tifffile.imwrite(folder / "reference.tiff", image_at(points, [200, 60, 150, 100]).astype(np.uint16))
    tifffile.imwrite(folder / "annotation.tiff", labels_at(points))
    keys = ("id", "acronym", "name", "structure_id_path")
    (folder / "structures.json").write_text(json.dumps([dict(zip(keys, row, strict=True)) for row in TREE]))
    about = {"name": "toy", "resolution": [200] * 3, "orientation": "asr", "symmetric": True}
    (folder / "metadata.json").write_text(json.dumps(about))
    return folder


def scan_at(points):
    """In another contrast, with fine fibres throughout."""
    folded = np.concatenate([np.abs(points[..., :1]), points[..., 1:]], -1)
    across = np.cross(FIBRES, np.eye(3))
    stripes = sum(np.cos(folded @ wave / np.linalg.norm(wave) * 2 * np.pi / 0.45) for wave in across)
    return (image_at(points, [110, 220, 70, 150]) + 12 * stripes * (labels_at(points) > 0)).astype(np.float32)


def atlas_job(folder, points, atlas, **sections):
    """A job on a scan of 100 µm voxels."""
    sections = {"orientation": {"sigma": "0.7 vox", "rho": "1.2 vox"}, "pyramids": False} | sections
    return write_job(folder, scan_at(points), "100 um", atlas=atlas, **sections)


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def structures_of(out):
    return {(row["acronym"], row["hemisphere"]): row for row in rows_of(out / "tables/structures.csv")}


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())
