"""What every part of a job shares. A field's docstring is its entry in the job reference."""

import difflib
import re
from typing import Annotated, Any, ClassVar

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from fbdist.files.location import Location


def key_error(key: str, message: str) -> PydanticCustomError:
    """For a section's validator to raise, so that the error points at the line of one of its keys."""
    return PydanticCustomError("key", "{message}", {"key": key, "message": message})


def suggestion(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Use one of: {', '.join(choices)}."


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        validate_default=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,  # a worker validates nothing, and starts the sooner
    )

    #: The key that a text in place of the whole section stands for.
    bare: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if cls.bare and isinstance(data, str):
            return {cls.bare: data}
        if isinstance(data, dict):
            for key in data:
                if key not in cls.model_fields:
                    raise key_error(str(key), f"no such key. {suggestion(str(key), list(cls.model_fields))}")
        return data


class OrientationSection(Section):
    method: str
    #: Whether the method evens out `input.psf`.
    takes_psf: ClassVar[bool] = False

    @property
    def regions(self) -> dict[str, Any]:
        """The regions that it holds, by their dotted key."""
        return {}

    @property
    def could_be_sparser(self) -> bool:
        """Whether `stride: auto` is still to be had."""
        return False


#: A part of a path that is no name of a file unless there is such a file: one with a backslash or a variable.
_SHELL = re.compile(r"[^/]*(\\|\$\{\w+\})[^/]*|(?<![^/])(\$[A-Za-z_]|%\w+%)[^/]*")


class AnchoredText(str):
    """A value from another file than the job's own. If it is a path, that starts at `base`."""

    base: Location

    @classmethod
    def at(cls, base: Location, text: str) -> "AnchoredText":
        anchored = cls(text)
        anchored.base = base
        return anchored


def _parse_path(text: Any, info: ValidationInfo) -> Location:
    if isinstance(text, Location):
        return text
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise ValueError(f"{text!r} is not a path. Write a path or URL, in quotes if it looks like a number.")
    base = text.base if isinstance(text, AnchoredText) else (info.context or {}).get("base")
    return _location(str(text), base)


def _location(text: str, base: Location | None) -> Location:
    if (
        "://" in text
        or not (found := _SHELL.search(text))
        or Location.parse(text[: found.end()], base).exists()
    ):
        return Location.parse(text, base)
    if re.match(r"[A-Za-z]:\\|\\\\", text):
        raise ValueError(f"{text} is a path on Windows. Write the path that the file has on this machine.")
    if "\\" in text:
        return _location(text.replace("\\", "/"), base)
    raise ValueError(
        f"{found[0]} holds a shell's variable, which a job does not expand. Write its value, or use --set."
    )


#: A path relative to the job file, or a URL.
Path = Annotated[
    Location,
    PlainValidator(_parse_path),
    PlainSerializer(lambda location: location.url),
    WithJsonSchema({"type": "string", "format": "path"}),
]
