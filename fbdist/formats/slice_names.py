"""Which files of a folder are its slices, and in what order."""

import fnmatch
import glob
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.words import first_few

_KINDS = {"tiff": "tif", "btf": "tif", "jpeg": "jpg", "j2k": "jp2", "jpx": "jp2", "hdf5": "h5"}
IMAGE_NAME = re.compile(
    r"(?is)(.*?)\.(tiff?|btf|svs|ndpi|png|jpe?g|jp2|j2k|jpx|bmp|edf|nii|nii\.gz|mat|h5|hdf5|nrrd|mha|mrc|npy|czi|nd2)"
)
_PICK = 'Move one away, or pick one with a pattern, as in "dataset: {}".'
#: Ways to read the numbers in names, tried in turn. A hyphen after a letter or digit may be only a hyphen.
_WHOLE = r"((?:(?<![^_ =(])-)?\d+)"
_READINGS = (_WHOLE, r"((?:(?<![^_ =(])[-+])?\d+(?:[.,]\d+)?)", r"([-+]?\d+(?:[.,]\d+)?)")
_CHANNEL = re.compile(r"(?i)(?:(?<![a-z])ch|chan|channel|(?<=_)c(?=\d\d_))[-_ ]?(\d+)")
_NO_SLICE = {
    "c": "channels",
    "w": "wavelengths",
    "t": "time points",
    "tp": "time points",
    "time": "time points",
}
_MOST_CHANNELS = 16
#: A stack with more places than this for each section comes from numbers that are no count.
_MOST_SPARSE = 20


def natural_order(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", name)]


def image_names(names: Iterable[str], pattern: str | None = None) -> list[str]:
    """Those that are named as images and match the pattern, in natural order."""
    images = (name for name in names if IMAGE_NAME.fullmatch(name) and not is_stray(name) and name[0] != ".")
    return sorted((name for name in images if matches(name, pattern or "*")), key=natural_order)


def matches(name: str, pattern: str) -> bool:
    """A bracket may be part of a name."""
    return any(fnmatch.fnmatchcase(name.lower(), p.lower()) for p in (pattern, pattern.replace("[", "[[]")))


def of_one_channel(folder: Location, names: list[str], channel: int | None) -> list[str] | None:
    """The names of that channel, if the names tell channels apart. Channels count from 0, in their order."""
    found = {name: int(number[1]) for name in names if (number := _CHANNEL.search(name))}
    numbers = sorted(set(found.values()))
    if not 1 < len(numbers) <= _MOST_CHANNELS or (channel is None and len(numbers) < len(found)):
        return None
    if channel is None or channel >= len(numbers):
        raise InputError(
            f"{folder}: has a file for each of {len(numbers)} channels, such as {next(iter(found))}. Set "
            "`channel` to "
            f'one of 0 to {len(numbers) - 1}, or "axes: zyx" if they are slices.'
        )
    return [name for name, number in found.items() if number == numbers[channel]]


class NumberedFiles(NamedTuple):
    #: In order, with the number that each counts by. Names without any have none.
    names: list[str]
    numbers: list[Decimal]
    warnings: list[str]
    reading: str = _WHOLE
    #: Which of the numbers in a name counts.
    field: int = 0

    @property
    def step(self) -> Decimal:
        return min((b - a for a, b in itertools.pairwise(self.numbers)), default=Decimal(1))

    def first_gap(self, step: Decimal | None = None) -> str:
        """In words, or empty if the numbers go up evenly."""
        step, is_whole = step or self.step, all(number == int(number) for number in self.numbers)
        for k, found in enumerate(b - a for a, b in itertools.pairwise(self.numbers)):
            if found != step and (is_whole or 2 * found > 3 * step):  # Positions may have been rounded.
                (parts, suffix), at = _parts(self.names[k], self.reading), 2 * self.field + 1
                parts[at] = str(self.numbers[k] + step).zfill(len(parts[at]))
                more = f" and {found // step - 2} more are" if found > 2 * step + 1 else " is"
                return (
                    f"{''.join(parts)}{suffix}{more} missing between {self.names[k]} and {self.names[k + 1]}"
                )
        return ""


def numbered_files(folder: Location, names: list[str]) -> NumberedFiles:
    """The one series among the names. It may have gaps, if no way to read its numbers is without."""
    readings = (
        [r"(\d+)"] if any(re.search(r"-0+(?![.,]?\d)", name) for name in names) else []
    )  # no zero is signed
    errors, with_gaps = [], []
    for reading in [*readings, *_READINGS]:
        try:
            if not (found := _ordered(folder, names, reading)).first_gap():
                return found
            with_gaps.append(found)
        except InputError as error:
            errors.append(error)
    if with_gaps:
        return with_gaps[0]
    raise next((error for error in errors if "two series" not in str(error)), errors[0])


def ordered_slices(folder: Location, names: list[str]) -> NumberedFiles:
    """The slices of one volume, of which none may be missing."""
    found = numbered_files(folder, names)
    if gap := found.first_gap():
        remedy = "Restore it, number the slices without a gap, or set input.sections to bridge it."
        raise InputError(f"{folder}: {gap}. {remedy}")
    return found


def places_of(name: object, numbers: list[Decimal]) -> list[int]:
    """The index of each section in a stack where missing ones keep their place.

    Every tenth section may be 10, 20, 31, 40, if the thirtieth was lost.
    """
    steps = sorted(b - a for a, b in itertools.pairwise(numbers))
    for step in (*steps[(len(steps) - 1) // 2 :][:1], *steps[:1], Decimal(1)):
        exact = [(number - numbers[0]) / step for number in numbers]
        places = list(map(round, exact))
        is_even = all(abs(at - place) <= 0.25 for at, place in zip(exact, places, strict=True))
        if is_even and len(set(places)) == len(places) and places[-1] < _MOST_SPARSE * len(places):
            return places
    raise InputError(
        f"{name}: its numbers, {first_few(numbers)}, fit no even spacing. Number the sections by place."
    )


def _parts(name: str, reading: str) -> tuple[list[str], str]:
    """The stem as text and numbers in turn, and the suffix."""
    stem = found[1] if (found := IMAGE_NAME.fullmatch(name)) else name
    return re.split(reading, stem), name[len(stem) :]


def _ordered(folder: Location, names: list[str], reading: str) -> NumberedFiles:
    series, numbers = defaultdict(list), {}
    for name in names:
        parts, suffix = _parts(name, reading)
        kind = suffix[1:].lower()
        series[unicodedata.normalize("NFC", "*".join(parts[::2])).casefold(), _KINDS.get(kind, kind)].append(
            name
        )
        numbers[name] = [Decimal(text.replace(",", ".")) for text in parts[1::2]]
    (_, kind), main = max(series.items(), key=lambda item: len(item[1]))
    if not any(numbers.values()) and all(other == kind for _, other in series):
        unnumbered = [f"{folder}: its slices are not numbered, and are read in alphabetical order."]
        return NumberedFiles(list(numbers), [], unnumbered * (len(numbers) > 1))
    warnings = []
    for other in series.values():
        if len(other) == 1 < len(main) and len(numbers[other[0]]) < len(numbers[main[0]]):
            warnings.append(f"{folder}: {other[0]} is not one of the slices, and is left out.")
        elif other is not main and len(main) == 1:
            raise InputError(
                f"{folder}: {main[0]} and {other[0]} are no series of slices. Give the path of one file."
            )
        elif other is not main:
            raise InputError(
                f"{folder}: holds two series: {main[0]} ({len(main)} files) and {other[0]} ({len(other)}). "
                + _PICK.format(pattern_of(main, names, reading))
            )
    main.sort(key=numbers.__getitem__)
    found = _counted(folder, main, [numbers[name] for name in main], reading)
    return found._replace(warnings=warnings + found.warnings)


def pattern_of(wanted: list[str], among: list[str], reading: str = _WHOLE) -> str:
    """A pattern that picks names which differ only in numbers, and none of the others."""
    split = [_parts(name, reading) for name in wanted]
    (first, suffix), fields = split[0], zip(*(parts for parts, _ in split), strict=True)
    varying = [
        n % 2 and (len(set(field)) > 1 or (len(wanted) == 1 and n == len(first) - 2))
        for n, field in enumerate(fields)
    ]

    def written(number: str | None) -> str:
        texts = (
            (number or "[0-9]" * len(p)) if varies else glob.escape(p)
            for p, varies in zip(first, varying, strict=True)
        )
        return "".join(texts) + (suffix if any(varying) else f"{suffix[:-1]}[{suffix[-1:]}]")

    patterns = [written(number) for number in ("*", "[0-9]*", "*[0-9]", None)]
    exact = (p for p in patterns if {name for name in among if matches(name, p)} == set(wanted))
    return next(exact, patterns[0])


def _counted(folder: Location, names: list[str], numbers: list[list[Decimal]], reading: str) -> NumberedFiles:
    if len(names) == 1:
        return NumberedFiles(names, numbers[0][-1:], [])
    fields = list(zip(*numbers, strict=True))
    varying = [n for n, field in enumerate(fields) if len(set(field)) > 1]
    repeating = [n for n in varying if len(set(fields[n])) < len(names)]
    if len(varying) > 1 and repeating:
        fixed = [n for n in varying if n != max(varying[::-1], key=lambda n: len(set(fields[n])))]
        one = [
            name
            for name, own in zip(names, numbers, strict=True)
            if all(own[n] == numbers[0][n] for n in fixed)
        ]
        other = next(name for name in names if name not in one)
        are_channels = len({mark[1] for name in (names[0], other) if (mark := _CHANNEL.search(name))}) > 1
        raise InputError(
            f"{folder}: holds two series: {names[0]} and {other}. "
            + _PICK.format(pattern_of(one, names, reading))
            + " If they are channels, set `channel`, from 0." * are_channels
        )
    # Of several numbers that all change, such as an index and a time, the index has the least range.
    at = min(varying, key=lambda n: max(fields[n]) - min(fields[n]), default=0)
    counter = fields[at] if varying else (Decimal(0),) * len(names)
    steps = [b - a for a, b in itertools.pairwise(counter)]
    step = min(steps)
    for k, found in enumerate(steps):
        if found <= 0:
            raise InputError(f"{folder}: {names[k]} and {names[k + 1]} claim the same place. Remove one.")
    warnings = [f"its slices are numbered in steps of {step}, and read as neighbours."] * (step != 1)
    if counter[0] < 0:
        warnings.append(f"its numbers are taken as signed, so {names[0]} is the first slice.")
    before = re.findall(r"(?i)([a-z]+)[-_ ]?$", _parts(names[0], reading)[0][2 * at])
    if before and (things := _NO_SLICE.get(before[0].lower())):
        warnings.append(f"names like {names[0]} suggest {things}, but the files are read as slices.")
    return NumberedFiles(names, list(counter), [f"{folder}: {warning}" for warning in warnings], reading, at)
