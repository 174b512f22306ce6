"""Which files of a folder are its slices, and in what order."""

import fnmatch
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray

_KINDS = {"tiff": "tif", "btf": "tif", "jpeg": "jpg", "j2k": "jp2", "jpx": "jp2", "hdf5": "h5"}
IMAGE_NAME = re.compile(r"(?is)(.*?)\.(tiff?|btf|svs|ndpi|png|jpe?g|jp2|j2k|jpx|nii|nii\.gz|mat|h5|hdf5)")
_PICK = 'Move one away, or pick one with a pattern, as in "dataset: {}".'


def natural_order(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", name)]


def ordered_slices(
    folder: Location, names: Iterable[str], pattern: str | None = None
) -> tuple[list[str], list[str]]:
    """The names of the one series in the folder, in order, and warnings about it."""
    series, numbers = defaultdict(list), {}
    for name in sorted(names, key=natural_order):
        found = IMAGE_NAME.fullmatch(name)
        if not found or is_stray(name) or name.startswith("."):
            continue
        if pattern is None or fnmatch.fnmatchcase(name.lower(), pattern.lower()):
            stem, kind = unicodedata.normalize("NFC", found[1]).casefold(), found[2].lower()
            series[re.sub(r"\d+", "*", stem), _KINDS.get(kind, kind)].append(name)
            numbers[name] = [int(digits) for digits in re.findall(r"\d+", stem)]
    if not series:
        what = f'no slice matches "{pattern}"' if pattern else "holds no TIFF, PNG, JPEG or JPEG 2000 slices"
        raise InputError(f"{folder}: {what}, and it is no Zarr, N5 or precomputed store. Check the path.")
    (stem, kind), main = max(series.items(), key=lambda item: len(item[1]))
    if not any(numbers.values()) and all(other == kind for _, other in series):
        unnumbered = [f"{folder}: its slices are not numbered, and are read in alphabetical order."]
        return list(numbers), unnumbered * (len(numbers) > 1)
    warnings = []
    for (_, other_kind), other in series.items():
        if other is not main and len(other) == 1 < len(main) and other_kind != kind and not numbers[other[0]]:
            warnings.append(f"{folder}: {other[0]} is not one of the slices, and is left out.")
        elif other is not main:
            example = f"{stem}.{main[0].rpartition('.')[2]}"
            raise InputError(
                f"{folder}: holds two series: {main[0]} ({len(main)} files) and {other[0]} ({len(other)}). "
                + _PICK.format(example)
            )
    main.sort(key=numbers.__getitem__)
    return main, warnings + _check_numbering(folder, main, [numbers[name] for name in main])


def _check_numbering(folder: Location, names: list[str], numbers: list[list[int]]) -> list[str]:
    if len(names) == 1:
        return []
    fields = list(zip(*numbers, strict=True))
    varying = [n for n, field in enumerate(fields) if len(set(field)) > 1]
    repeating = [n for n in varying if len(set(fields[n])) < len(names)]
    if len(varying) > 1 and repeating:
        other = next(
            name
            for name, n in zip(names, numbers, strict=True)
            if n[repeating[0]] != numbers[0][repeating[0]]
        )
        example = re.sub(r"\d+(?=\D*\.\w+$)", "*", names[0])
        raise InputError(f"{folder}: holds two series: {names[0]} and {other}. " + _PICK.format(example))
    # Of several numbers that all change, such as an index and a time, the index has the least range.
    at = min(varying, key=lambda n: max(fields[n]) - min(fields[n])) if varying else None
    counter = fields[at] if at is not None else (0,) * len(names)
    steps = [b - a for a, b in itertools.pairwise(counter)]
    step = min(steps)
    for k, found in enumerate(steps):
        if found <= 0:
            raise InputError(f"{folder}: {names[k]} and {names[k + 1]} claim the same place. Remove one.")
    for k, found in enumerate(steps):
        if found != step and at is not None:
            parts = re.split(r"(\d+)", names[k])
            parts[2 * at + 1] = str(counter[k] + step).zfill(len(parts[2 * at + 1]))
            more = f" and {found // step - 2} more are" if found > 2 * step + 1 else " is"
            raise InputError(
                f"{folder}: {''.join(parts)}{more} missing between {names[k]} and {names[k + 1]}. "
                "Restore it, or number the slices without a gap."
            )
    return [f"{folder}: its slices are numbered in steps of {step}, and read as neighbours."] * (step > 1)
