"""How every kernel is compiled, and where its machine code is kept.

Numba's own cache notices edits to a function's own file only, and by its time. Ours is keyed by the text of
that file and of all that it imports from fbdist, so it is never stale, and survives a new checkout.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math: it lets the compiler order sums differently in a loop's body and in its tail,
# which would make a voxel's value depend on where the block cuts its row.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_PACKAGE = Path(__file__).parent


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk."""
    return _cached(function, _OPTIONS)


def step(function: F) -> F:
    """A part of a kernel that allocates nothing: inlined by LLVM, and free of reference counting."""
    return _cached(function, _OPTIONS | {"_nrt": False, "forceinline": True})


def _cached(function: F, options: dict[str, Any]) -> F:
    dispatcher = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:
        return function
    dispatcher._cache, compile = _Cache(function), dispatcher.compile
    lock = _folder_of(function.__code__.co_filename) / f"{function.__name__}.lock"

    def compile_once(signature: Any) -> Any:
        """Workers that need the same kernel wait for the first, and then load its code."""
        with global_compiler_lock, contextlib.ExitStack() as held:
            with contextlib.suppress(OSError):  # a file system without locks compiles twice, no worse
                lock.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(held.enter_context(lock.open("a")), fcntl.LOCK_EX)
            return compile(signature)

    dispatcher.compile = compile_once
    return cast(F, dispatcher)


@functools.cache
def _root() -> Path:
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    given = [Path(numba.config.CACHE_DIR, "fbdist")] if numba.config.CACHE_DIR else []
    for root in (*given, _PACKAGE / "__pycache__/kernels", user / "fbdist/kernels"):
        with contextlib.suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            return root
    return Path(tempfile.mkdtemp(prefix="fbdist-kernels-"))


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the modules of fbdist that it imports."""
    text, named = path.read_bytes(), []
    for module, names in re.findall(r"from fbdist([\w.]*) import (\([^)]*\)|.*)", text.decode()):
        base = _PACKAGE.joinpath(*module.split("."))
        named += [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))]
    return text, list(filter(Path.is_file, named))


@functools.cache
def _folder_of(file: str) -> Path:
    found, digest = [Path(file)], hashlib.sha256(numba.__version__.encode())
    for path in found:
        text, imported = _source(path)
        digest.update(text)
        found += [each for each in dict.fromkeys(imported) if each not in found]
    return _root() / f"{Path(file).stem}-{digest.hexdigest()[:16]}"


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any, file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(_folder_of(self._py_file))

    def get_source_stamp(self) -> str:
        return _folder_of(self._py_file).name

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Cache(caching.FunctionCache):
    _impl_class = type("_Store", (caching.CompileResultCacheImpl,), {"_locator_classes": [_Locator]})

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Numba's own first imports all that compiling needs, which takes longer than many a stage.

        So a kernel must not hash, as sets and dictionaries do: those imports give it the symbols for that.
        """
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)
