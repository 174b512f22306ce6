"""Reading text as editors and spreadsheets save it."""

import codecs
import re

from fbdist.errors import InputError
from fbdist.files.location import Location

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What word processors put in place of spaces and minus signs, and marks that show as nothing.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": None, "\u200b": None}
)


def read_text(location: Location, most_bytes: int) -> str:
    """UTF-8, 16 or 32, or else Windows-1252, which holds Latin-1. Lines end in "\\n"."""
    entry = location.stat()
    if entry is None or entry.is_dir:
        raise InputError(
            f"{location}: {'is a folder' if entry else 'there is no such file'}. Check the path."
        )
    try:
        with location.open() as file:
            data = b"" if entry.size > most_bytes else file.read(most_bytes + 1)
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{location}: cannot be read: {error.strerror or error}. Check the path.") from None
    if max(entry.size, len(data)) > most_bytes:
        raise InputError(f"{location}: is over the limit of {most_bytes:,} bytes. Is it the right file?")
    text = _decoded(data)
    if text is None or re.search("[\0-\x08]", text := text.rstrip("\0\x1a")):
        raise InputError(f"{location}: is not text. Save it as plain text or CSV, in UTF-8.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN)
    return re.sub(r"(?m)^```\w*$", "", text) if text.startswith("```") else text  # copied with its fence


def _decoded(data: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    start = data[:400]
    if not encodings and start.count(0) > len(start) // 4:  # UTF-16 without its mark
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
