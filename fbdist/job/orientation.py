"""The `orientation` section: one kind per method."""

from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator, Field

from fbdist.job.nissl import Nissl
from fbdist.job.psoct import Psoct
from fbdist.job.section import key_error, suggestion
from fbdist.job.tensor import StructureTensor

_METHODS = {"structure_tensor": StructureTensor, "nissl": Nissl, "psoct": Psoct}


def _with_method(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    method = str(data.get("method", "structure_tensor"))
    if method not in _METHODS:
        raise key_error("method", f'there is no method "{method}". {suggestion(method, list(_METHODS))}')
    return data | {"method": method}


Orientation: TypeAlias = Annotated[
    StructureTensor | Nissl | Psoct, Field(discriminator="method"), BeforeValidator(_with_method)
]
