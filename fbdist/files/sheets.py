"""Reading CSV as spreadsheets save it, in any locale."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text

Row = tuple[int, list[str]]
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: The header is looked for, and the separator judged, in this many characters.
_SAMPLE = 2**16


@dataclass
class Sheet:
    location: Location
    text: str
    separator: str
    #: The decimal mark: that of the first number that shows which it is.
    mark: str | None

    @classmethod
    def read(cls, location: Location, most_bytes: int, has_numbers: bool = True) -> "Sheet":
        text = read_text(location, most_bytes)
        if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
            text, separator = text[declared.end() - 1 :], declared[1]
        else:
            lines = re.sub(r'"[^"]*"', "0", text[:_SAMPLE]).splitlines()
            rows = [
                line.strip(" ")
                for line in lines
                if re.search(r"\d" if has_numbers else r"\w", line) and line.lstrip()[0] != "#"
            ]
            # Commas come last, as they may be decimal marks in a file that has another separator.
            separator = next((s for s in "\t;|," if 2 * sum(s in row for row in rows) > len(rows)), " ")
        sheet = cls(location, text, separator, None)
        for _, cells in Sheet(location, text[:_SAMPLE].rpartition("\n")[0] or text, separator, None).rows():
            numbers = (
                c for c in cells if _NUMBER.fullmatch(c.replace(",", ".")) and not _GROUPED.fullmatch(c)
            )
            sheet.mark = sheet.mark or next((mark for cell in numbers for mark in ".," if mark in cell), None)
        return sheet

    def lines(self) -> Iterator[str]:
        """One at a time: `io.StringIO` would take four bytes for each character."""
        return (line[0] for line in re.finditer(r".*\n|.+", self.text))

    def rows(self) -> Iterator[Row]:
        """Line numbers and trimmed cells, without blank rows and comments."""
        reader = csv.reader(self.lines(), delimiter=self.separator, skipinitialspace=True)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                if cells and cells[0].lower().rstrip(":") in ("total", "sum"):
                    raise self.error(reader.line_num, "is a row of totals. Remove it.")
                if any(cells) and not _is_comment(cells):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise self.error(reader.line_num, f"is not CSV: {error}. Check its quotes.") from None

    def table(self, is_header: Callable[[list[str]], bool]) -> tuple[Row | None, Iterator[Row]]:
        """The header and the rows below it. Whatever stands above the header is a title."""
        rows = self.rows()
        for _, row in zip(range(100), rows, strict=False):
            if is_header(row[1]):
                return row, (below for below in rows if below[1] != row[1])
        return None, self.rows()

    @staticmethod
    def is_number(cell: str) -> bool:
        return bool(_NUMBER.fullmatch(cell.replace(",", ".")))

    def number(self, line: int, cell: str) -> float:
        text = re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", cell.removeprefix("'"))
        if "," in text and "." in text:  # The later one is the decimal mark.
            text = text.replace(min(",.", key=text.rfind), "")
        elif _GROUPED.fullmatch(text) and (self.mark or ".") not in text:
            raise self.error(
                line,
                f'"{cell}" may be a decimal or thousands. Write it with a decimal point, and no other mark.',
            )
        text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            found = f'"{cell:.40}" is not a number' if cell else "a number is missing"
            raise self.error(line, f"{found}. Write digits and a decimal mark alone.")
        return float(text)

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.location}:{line}: {message}")


def _is_comment(cells: list[str]) -> bool:
    """Not all that starts with "#" is: NumPy's headers do, and so do "#DIV/0!" and a row called "#2"."""
    if not cells[0].startswith("#") or {"x", "y"} <= {axis_column(cell)[0] for cell in cells}:
        return False
    return not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#\d+|#.*\.[a-z]\w+", cells[0])


def axis_column(name: str) -> tuple[str, str]:
    """The axis and the unit of a heading such as "x", "offset_x_um" or "X (µm)". Empty where it has none."""
    words = re.findall(r"[^\W_]+", name.lower())
    words = [word for word in words if word not in ("offset", "position", "pos", "in")]
    if 1 <= len(words) <= 2 and words[0] in ("x", "y", "z"):
        return words[0], "".join(words[1:])
    return "", ""
