"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math: it lets the compiler order sums differently in a loop's body and in its tail,
# which would make a voxel's value depend on where the block cuts its row.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk.

    Numba notices edits to the function's own file only. After editing something that a kernel
    calls in another file, delete the `__pycache__` folders (`make clean`).
    """
    return cast(F, numba.njit(**_OPTIONS)(function))


def step(function: F) -> F:
    """A part of a kernel that allocates nothing: inlined by LLVM, and free of reference counting."""
    return cast(F, numba.njit(_nrt=False, forceinline=True, **_OPTIONS)(function))
