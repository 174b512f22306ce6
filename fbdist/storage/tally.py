"""What tasks count. Tallies merge exactly, so the total owes nothing to the cut or to the order."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Values are integers or integer arrays, which add. Under a key that starts with "max " or "min " they
#: may be floats, and the extreme is kept.
Tally = dict[str, Any]
#: A longer array is stored compressed. It is a histogram, and mostly zero.
_MOST_LISTED = 1000


def merge(total: Tally, part: Tally) -> None:
    for key, value in part.items():
        if type(value) is int and key[:4] not in ("max ", "min "):  # the coordinator's usual case
            total[key] = total.get(key, 0) + value
            continue
        combine = {"max ": np.maximum, "min ": np.minimum}.get(key[:4], np.add)
        if combine is np.add and np.asarray(value).dtype.kind not in "iu":
            raise TypeError(f"tally {key!r}: sums of floats depend on their order; count in integers")
        value = np.array(value, np.int64 if combine is np.add else None)
        merged = combine(total[key], value) if key in total else value
        total[key] = merged if merged.ndim else merged.item()


def narrow(counts: NDArray[Any]) -> NDArray[Any]:
    """In as few bytes as they take, for their way to the coordinator."""
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))))


def to_json(tally: Tally) -> dict[str, Any]:
    return {key: _stored(np.asarray(value)) for key, value in sorted(tally.items())}


def _stored(values: NDArray[Any]) -> Any:
    if values.size <= _MOST_LISTED or values.dtype.kind not in "iu" or values.min() < 0:
        return values.tolist()
    small = narrow(values)
    packed = base64.b64encode(zlib.compress(small.tobytes(), 1)).decode()
    return {"shape": small.shape, "type": small.dtype.str, "zlib": packed}


def from_json(data: dict[str, Any]) -> Tally:
    return {key: _restored(value) for key, value in data.items()}


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        flat = np.frombuffer(zlib.decompress(base64.b64decode(value["zlib"])), value["type"])
        return flat.reshape(value["shape"]).astype(np.int64)
    return np.array(value) if isinstance(value, list) else value


def under(tally: Tally, prefix: str) -> dict[str, Any]:
    """The entries whose keys start with the prefix, by the rest of their key."""
    return {key.removeprefix(prefix): value for key, value in sorted(tally.items()) if key.startswith(prefix)}
