"""Reading what a run stored, without fbdist."""

import csv

import zarr


def stored(folder, name, level=0):
    return zarr.open_array(str(folder / f"{name}.ome.zarr/{level}"), mode="r")[...]


def placement(folder, name, level=0):
    """A layer's voxel sides and origin, (z, y, x) in micrometres."""
    image = zarr.open_group(str(folder / f"{name}.ome.zarr"), mode="r").attrs["ome"]["multiscales"][0]
    scale, translation = image["datasets"][level]["coordinateTransformations"]
    return tuple(scale["scale"][-3:]), tuple(translation["translation"][-3:])


def table(folder, name):
    with (folder / f"tables/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
