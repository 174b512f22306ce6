"""The modalities, by `orientation.method`. Each row names a module that holds a `MODALITY`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fbdist.stages.modality import Modality

MODALITIES = {
    "structure_tensor": "fbdist.modalities.tensor.record",
    "ridge": "fbdist.modalities.ridge.record",
    "nissl": "fbdist.modalities.nissl.record",
    "psoct": "fbdist.modalities.psoct.record",
    "field": "fbdist.modalities.field.record",
}


def modality_named(method: str) -> "Modality[Any, Any]":
    return importlib.import_module(MODALITIES[method]).MODALITY
