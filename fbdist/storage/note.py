"""A small value of the whole volume, such as a threshold, that one stage finds and later ones read."""

from dataclasses import dataclass
from typing import Any

from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location


@dataclass(eq=False)
class Note(Reopens):
    location: Location

    @handle
    def value(self) -> Any:
        return self.location.read_json()

    def write(self, value: Any) -> None:
        self.location.write_json(value)
