"""Reading parts of an array that is stored uncompressed, in C order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def read_rows(
    file: Any,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    index: Sequence[int | slice],
    rows: int,
) -> NDArray[Any]:
    """`array[index]`, with one read for each run of whole rows. `rows` is the axis that numbers them."""
    spans = [
        range(n)[i] if isinstance(i, slice) else range(i, i + 1) for n, i in zip(shape, index, strict=True)
    ]
    inner = tuple(shape[rows + 1 :])
    out = np.empty([len(span) for span in spans], dtype)
    whole = out.shape[rows + 1 :] == inner
    run = None if whole else np.empty((len(spans[rows]), *inner), dtype)
    cut = (slice(None), *(slice(span.start, span.stop) for span in spans[rows + 1 :]))
    for outer in np.ndindex(out.shape[:rows]):
        first = 0
        for n, span, i in zip(shape, spans, (*outer, 0), strict=False):
            first = first * n + span[i]
        read_into(
            file, offset + first * math.prod(inner) * dtype.itemsize, out[outer] if run is None else run
        )
        if run is not None:
            out[outer] = run[cut]
    return out[tuple(slice(None) if isinstance(i, slice) else 0 for i in index)]


def read_into(file: Any, offset: int, array: NDArray[Any]) -> None:
    file.seek(offset)
    left = array.reshape(-1).view(np.uint8).data
    while len(left):
        # In pieces, as a decompressing or remote file makes a copy of what is asked for.
        count = file.readinto(left[: 2**24])
        if not count:
            raise EOFError(f"it is truncated: its data end before byte {offset + array.nbytes:,}")
        left = left[count:]
