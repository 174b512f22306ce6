"""Objects that travel to workers and open their files there."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class handle(Generic[T]):
    """A property that is computed on first use, once in each process.

    `functools.cached_property` will not do: in Python 3.11 it holds a lock while it computes, and a task
    that waits for storage under that lock deadlocks with the task whose turn it is.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        return vars(owner).setdefault(self._compute.__name__, self._compute(owner))


class Reopens:
    """Drops every `handle` when pickled."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), handle)}
