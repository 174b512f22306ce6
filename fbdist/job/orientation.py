"""The `orientation` section: one kind for each modality."""

import functools
import operator
from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator, Field, GetCoreSchemaHandler, GetPydanticSchema
from pydantic_core import CoreSchema

from fbdist.job.section import OrientationSection, key_error, suggestion
from fbdist.modalities.table import MODALITIES, modality_named


def _with_method(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    method = str(data.get("method", "structure_tensor"))
    if method not in MODALITIES:
        raise key_error("method", f'there is no method "{method}". {suggestion(method, list(MODALITIES))}')
    return data | {"method": method}


def _one_of_the_table(_: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
    sections = functools.reduce(operator.or_, (modality_named(name).section for name in MODALITIES))
    return handler.generate_schema(Annotated[sections, Field(discriminator="method")])


Orientation: TypeAlias = Annotated[
    OrientationSection, GetPydanticSchema(_one_of_the_table), BeforeValidator(_with_method)
]
