"""The phantoms, by name."""

import importlib

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.job.section import suggestion
from fbdist.phantoms.options import Options

#: The module and function that write each. They are imported only when used.
PHANTOMS = {
    "straight": ("bundles", "write_straight"),
    "helix": ("bundles", "write_helix"),
    "crossing": ("bundles", "write_crossing"),
    "fan": ("bundles", "write_fan"),
    "fornix": ("fornix", "write_fornix"),
    "axons": ("axons", "write_axons"),
    "nissl": ("nissl", "write_nissl"),
    "psoct": ("psoct", "write_psoct"),
    "paired": ("paired", "write_paired"),
}


def write_phantom(name: str, out: Location, options: Options) -> None:
    if name not in PHANTOMS:
        raise InputError(f'there is no phantom "{name}". {suggestion(name, list(PHANTOMS))}')
    if options.tissue and name != "axons":
        raise InputError(f'the phantom "{name}" has no cells or vessels to set. Use "axons".')
    entry = out.stat()
    if entry and (not entry.is_dir or not all(is_stray(inner.name) for inner in out.entries())):
        raise InputError(f"{out}: already exists, and is left alone. Give a new path, or delete it first.")
    module, function = PHANTOMS[name]
    getattr(importlib.import_module(f"fbdist.phantoms.{module}"), function)(out, options)
