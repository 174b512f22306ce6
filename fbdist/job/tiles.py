"""Tiles that lie on a grid, and how tiles are joined."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from fbdist.job.section import Path, Section, key_error
from fbdist.job.units import Distance, Length

MOST_TILES = 10_000


class TileGrid(Section):
    overlap: str
    """How much of its width and height a tile shares with the next, as in `10%`."""
    columns: int | None = Field(default=None, ge=1)
    """The tiles in a row. Names with `{tile}` need it, or `rows`."""
    rows: int | None = Field(default=None, ge=1)
    """The tiles in a column."""
    first: Literal["top left", "top right", "bottom left", "bottom right"] = "top left"
    """The corner of the lowest numbers."""
    along: Literal["rows", "columns"] = "rows"
    """Whether `{tile}` counts through one row after another, or one column after another."""
    snake: bool = False
    """Whether `{tile}` counts backward in every second row or column."""

    @field_validator("overlap", mode="before")
    @classmethod
    def _percent(cls, data: Any) -> Any:
        if not re.fullmatch(r"\d\d?(\.\d+)? ?%", str(data)):
            raise ValueError(f'{data!r} is not a percentage under 100. Write it like "10%".')
        return data

    @property
    def pitch(self) -> float:
        """From one tile to the next, in tiles."""
        return 1 - float(self.overlap.rstrip("%")) / 100


class TilePattern(TileGrid):
    pattern: Path
    """The tiles' path, with `{tile}` for a running number, or with `{row}` and `{column}`."""


class Stitching(Section):
    search: Distance = Length(24, "vox")
    """How wrong the offset between two neighbours may be. Zero keeps the offsets as given."""
    match_intensity: bool | None = None
    """Give each tile the gain and offset that make it agree with its neighbours. Default: true, except for
    PS-OCT, whose birefringence is a measurement."""
    flat_field: (
        Annotated[
            Annotated[Literal["auto", "none"], Tag("[word]")] | Annotated[Path, Tag("[file]")],
            Discriminator(lambda data: "[word]" if data in ("auto", "none") else "[file]"),
        ]
        | None
    ) = None
    """Take out the shading that all tiles share. `auto` estimates it from the tiles; a file is an image of
    an even specimen, as large as a tile."""
    dark_field: Path | None = None
    """With a `flat_field` file: an image taken without a specimen, which is subtracted from it and from the
    tiles."""

    @field_validator("flat_field", mode="before")
    @classmethod
    def _switch(cls, data: Any) -> Any:
        return "auto" if data is True else None if data is False or data == "none" else data

    @model_validator(mode="after")
    def _dark_with_flat(self) -> Self:
        if self.dark_field and self.flat_field in (None, "auto"):
            raise key_error("dark_field", "goes only with a flat_field file. Add that, or remove it.")
        return self


def tile_form(data: Any) -> str:
    if isinstance(data, dict | TileGrid):
        return "[grid]"
    return "[list]" if isinstance(data, list) else "[file]"
