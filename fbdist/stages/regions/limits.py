"""Refusing a region that is made of too many others, before anything tries to follow them."""

from fbdist.job.regions import Conditions
from fbdist.stages.draft import Draft

#: Regions within regions, and parts if each counts as often as it is named.
MOST_DEPTH, MOST_PARTS = 128, 20_000


def check_size(draft: Draft, spec: Conditions, key: str) -> None:
    measured: dict[int, tuple[int, int]] = draft.once("sizes of regions", dict)

    def measure(one: Conditions, above: int) -> tuple[int, int]:
        if id(one) not in measured and above <= MOST_DEPTH:
            measured[id(one)] = 1, 1  # a circle ends here, and is refused where it is planned
            members = [*(one.union or []), one.minus, draft.job.regions.get(one.name or "")]
            inner = [measure(member, above + 1) for member in members if member is not None]
            measured[id(one)] = 1 + max((d for d, _ in inner), default=0), 1 + sum(n for _, n in inner)
        return measured.get(id(one), (1, 1))

    draft.once(("region", key, "spec"), lambda: spec)  # kept, so that no other object gets its id
    depth, parts = measure(spec, 0)
    if depth > MOST_DEPTH:
        raise draft.error(key, f"is a chain of over {MOST_DEPTH} regions, the limit. List them in one union.")
    if parts > MOST_PARTS:
        counted = f"has {parts:,} parts, each counted as often as it is named"
        raise draft.error(key, f"{counted}, over the limit of {MOST_PARTS:,}. Name each part once.")
