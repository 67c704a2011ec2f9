"""How kernels are compiled and cached.

This is the only file that leans on what Numba does not document. Each such use is optional: where
a release lacks it, kernels compile more slowly or less sociably, and give the same answers.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import locket
import numba
from numba.extending import register_jitable

Decorator = Callable[[Callable[..., Any]], Any]
#: Seconds that a process waits for another's compiler before it starts its own.
_LONGEST_WAIT = 60

logger = logging.getLogger("sistercube")


def kernel(**options: Any) -> Decorator:
    """Compile a function serially and without the GIL, since Dask supplies the threads.

    ``options`` go to ``numba.njit``. Give ``fastmath`` a set of flags, never ``True``, which
    assumes that there is no NaN.
    """
    options = {"nogil": True, "error_model": "numpy", "cache": True, **options}

    def compile_(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(**options)(function)
        except RuntimeError:  # No folder that Numba tries for its cache can be written.
            return kernel(**options | {"cache": False})(function)
        if options["cache"]:
            with suppress(AttributeError, OSError):
                compiled._cache = _SharedCache(compiled._cache, function)
                # Numba notices a change in the kernel's own file, but not in those that it calls.
                if imported := _imported_code(Path(function.__code__.co_filename)):
                    index = compiled._cache._cache_file
                    index._source_stamp = index._source_stamp, imported
        return compiled

    return compile_


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. Without reference counts it compiles and runs faster."""
    return kernel(**_if_known(_nrt=False))(function)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A lean kernel that only kernels call, and that is cached as a part of those."""
    options = _if_known(_nrt=False, no_cfunc_wrapper=True)
    return register_jitable(error_model="numpy", **options)(function)


def _if_known(**options: bool) -> dict[str, bool]:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


@cache
def _imported_code(file: Path) -> str:
    """A digest of the kernel modules that a file imports, and of theirs; empty if there is none."""
    digests = ""
    for name in re.findall(rb"^from sistercube\.kernels\.(?!jit )(\S+)", file.read_bytes(), re.M):
        module = Path(__file__).parent.joinpath(*name.decode().split(".")).with_suffix(".py")
        digests += hashlib.sha256(module.read_bytes() + _imported_code(module).encode()).hexdigest()
    return digests


class _SharedCache:
    """Numba's cache of one kernel, filled by one process at a time, whose faults stop nothing.

    Numba compiles between a load that finds nothing and a save, so the lock is held in between.
    """

    def __init__(self, cache: Any, function: Callable[..., Any]) -> None:
        self._cache, self._load, self._save = cache, cache.load_overload, cache.save_overload
        self._path = Path(cache.cache_path, f"{function.__module__}.{function.__name__}.lock")
        self._lock: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        found = self._try_to_load(*arguments)
        if found is None and self._lock is None:
            with suppress(OSError, locket.LockError):
                lock = locket.lock_file(str(self._path), timeout=_LONGEST_WAIT)
                lock.acquire()
                self._lock = lock
            found = self._try_to_load(*arguments)
        if found is not None:
            self._unlock()
        return found

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._save(*arguments)
        except OSError as error:
            _tell_once(
                f"compiled kernels cannot be kept ({error.strerror}), so the next run compiles "
                "them again; free some space, or set NUMBA_CACHE_DIR to another folder"
            )
        finally:
            self._unlock()

    def _try_to_load(self, *arguments: Any) -> Any:
        try:
            return self._load(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError, AttributeError):
                self._cache.flush()
            return None

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None


@cache
def _tell_once(message: str) -> None:
    logger.warning(message)
