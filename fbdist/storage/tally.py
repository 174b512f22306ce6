"""What tasks count. Tallies merge exactly, so the total owes nothing to the cut or to the order."""

from typing import Any

import numpy as np

#: Values are integers or integer arrays, which add. Under a key that starts with "max " or "min " they
#: may be floats, and the extreme is kept.
Tally = dict[str, Any]


def merge(total: Tally, part: Tally) -> None:
    for key, value in part.items():
        if type(value) is int and key[:4] not in ("max ", "min "):  # the coordinator's usual case
            total[key] = total.get(key, 0) + value
            continue
        combine = {"max ": np.maximum, "min ": np.minimum}.get(key[:4], np.add)
        if combine is np.add and np.asarray(value).dtype.kind not in "iu":
            raise TypeError(f"tally {key!r}: sums of floats depend on their order; count in integers")
        merged = combine(total[key], value) if key in total else np.array(value)
        total[key] = merged if merged.ndim else merged.item()


def to_json(tally: Tally) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in sorted(tally.items())}


def from_json(data: dict[str, Any]) -> Tally:
    return {key: np.array(value) if isinstance(value, list) else value for key, value in data.items()}


def under(tally: Tally, prefix: str) -> dict[str, Any]:
    """The entries whose keys start with the prefix, by the rest of their key."""
    return {key.removeprefix(prefix): value for key, value in sorted(tally.items()) if key.startswith(prefix)}
