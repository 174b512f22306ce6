"""The version of everything that fbdist stores."""

from fbdist.errors import InputError
from fbdist.files.location import Location

FORMAT_VERSION = 1


def check_version(location: Location, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location}: has format version {version}, and this fbdist reads up to {FORMAT_VERSION}. "
            "Upgrade fbdist."
        )
