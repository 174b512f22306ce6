"""Which file of each map belongs to which section, by the numbers in their names."""

from collections.abc import Sequence
from decimal import Decimal

from fbdist.formats.slice_names import places_of
from fbdist.geometry.box import Shape
from fbdist.modalities.maps.series import MapSeries
from fbdist.stages.draft import Draft
from fbdist.words import first_few

Numbers = list[Decimal]


def paired_sections(draft: Draft, named: dict[str, Numbers]) -> tuple[list[dict[Decimal, int]], int]:
    """For the numbers of each map, the section of those that all maps have; and the count of sections."""
    options, (lead, first), lists = draft.job.input.sections, next(iter(named.items())), list(named.values())
    is_shifted = len({own[-1] - own[0] for own in lists}) == 1 and not (options and options.pair == "number")
    shifts = [own[0] - first[0] if is_shifted else 0 for own in lists]
    if any(shifts):
        name, own = next((name, own) for name, own in named.items() if own[0] != first[0])
        draft.warnings.append(
            f"{lead} is numbered {first[0]} to {first[-1]}, and {name} {own[0]} to {own[-1]}. The first "
            "of each is taken as one section. To pair equal numbers, set input.sections.pair to number."
        )
    shifted = [{number - shift for number in own} for own, shift in zip(lists, shifts, strict=True)]
    every, common = sorted(set().union(*shifted)), set.intersection(*shifted)
    if not common:
        raise draft.error("input.sections", "finds no section that has all of its maps. Check their numbers.")
    for name, present, shift in zip(named, shifted, shifts, strict=True):
        if lacking := [number + shift for number in every if number not in present]:
            found = f"{name} lacks number {first_few(lacking)}, which other maps have"
            if not options:
                raise draft.error(
                    "input", f"{found}. A section is missing: add it, or set input.sections to bridge it."
                )
            draft.warnings.append(f"{found}. That section counts as missing.")
    places = dict(zip(every, places_of(lead, every), strict=True))
    if places[every[-1]] >= len(every) and not options:
        raise draft.error(
            "input", f"{lead} has gaps in its sections. Add them, or set input.sections to bridge them."
        )
    return [{number + shift: places[number] for number in common} for shift in shifts], places[every[-1]] + 1


def pair_files(draft: Draft, maps: Sequence[MapSeries]) -> None:
    """With `input.sections`, give all maps the same sections and size."""
    numbered = {series.name: series.numbers for series in maps if series.numbers}
    if numbered and (draft.job.input.sections or len(set(map(len, numbered.values()))) == 1):
        places, count = paired_sections(draft, numbered)
        for series in (series for series in maps if series.numbers and draft.job.input.sections):
            series.place(places[list(numbered).index(series.name)], count)
    for series in maps if draft.job.input.sections else ():
        series.shape = (series.shape[0], max(s.shape[1] for s in maps), max(s.shape[2] for s in maps))


def check_shape(draft: Draft, key: str, found: tuple[str, Shape], wanted: tuple[str, Shape]) -> None:
    """Each is the name of some files and their shape."""
    if found[1] != wanted[1]:
        only_sections = found[1][1:] == wanted[1][1:]
        remedy = "A section is missing from one: add it" if only_sections else "Crop or pad them to one shape"
        raise draft.error(key, f"{found[0]} has shape {found[1]}, and {wanted[0]} {wanted[1]}. {remedy}.")
