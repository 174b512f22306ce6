"""Reading text that a person wrote."""

from fbdist.errors import InputError
from fbdist.files.location import Location


def read_text(location: Location, most_bytes: int) -> str:
    try:
        with location.open() as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{location}: cannot be read: {error.strerror or error}. Check the path.") from None
    if len(data) > most_bytes:
        raise InputError(f"{location}: is over the limit of {most_bytes:,} bytes. Is it the right file?")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{location}: is not UTF-8 text. Save it as UTF-8.") from None
