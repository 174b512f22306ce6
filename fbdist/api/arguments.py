"""Telling a caller which argument was wrong, in place of the error that it caused somewhere inside."""

import collections.abc
import functools
import inspect
import numbers
import os
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
_KINDS: dict[Any, tuple[Any, str]] = {
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    bool: (object, "True or False"),
    str: (str, "text"),
    os.PathLike: (os.PathLike, "a path"),
    slice: (slice, "a slice"),
    type(None): (type(None), "None"),
    collections.abc.Mapping: (collections.abc.Mapping, "a dict"),
    collections.abc.Sequence: (list | tuple | np.ndarray, "a list"),
    tuple: (list | tuple | np.ndarray, "a tuple"),
}


class ArgumentError(InputError, TypeError):
    pass


def explained(function: F) -> F:
    """The annotations are consulted only after a call has failed, so that nothing that works is refused."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        try:
            return function(*given, **named)
        except (TypeError, ValueError, AttributeError) as error:
            if not isinstance(error, InputError) and (fault := _fault(function, given, named)):
                raise ArgumentError(f"{function.__name__}(): {fault}") from None
            raise

    return cast(F, call)


def _fault(function: Callable[..., Any], given: tuple[Any, ...], named: dict[str, Any]) -> str | None:
    signature = inspect.signature(function)
    try:
        arguments = signature.bind(*given, **named).arguments
    except TypeError as error:
        return f"{error}. It takes {', '.join(name for name in signature.parameters if name != 'self')}."
    for name, hint in typing.get_type_hints(function).items():
        if name in arguments and signature.parameters[name].kind is not inspect.Parameter.VAR_KEYWORD:
            forms = _forms(hint, arguments[name])
            if not any(forms.values()):
                return f"{name} is {arguments[name]!r:.60}. Give {' or '.join(forms)}."
    return None


def _forms(hint: Any, value: Any) -> dict[str, bool]:
    """What the hint allows, in words, and whether the value is that."""
    origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    origin = np.ndarray if origin is NDArray else origin
    if hint is ArrayLike:
        return {"an array of numbers": _is_array(value)}
    if origin in (typing.Union, types.UnionType):
        arrays = set(typing.get_args(ArrayLike)) or {ArrayLike}  # since NumPy 2.5 it is no union
        if not arrays <= set(inner):
            return {words: fits for each in inner for words, fits in _forms(each, value).items()}
        others = {w: fits for each in set(inner) - arrays for w, fits in _forms(each, value).items()}
        return _forms(ArrayLike, value) | others
    if origin is typing.Literal:
        return {repr(word): isinstance(value, str) and value == word for word in inner}
    kind, words = _KINDS.get(
        origin, (origin if isinstance(origin, type) and origin is not Any else object, "")
    )
    fits = isinstance(value, kind)
    if fits and origin is collections.abc.Sequence:
        fits = all(any(_forms(inner[0], each).values()) for each in value)
    return {words or f"a {getattr(origin, '__name__', origin)}": fits}


def _is_array(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except ValueError:
        return False
