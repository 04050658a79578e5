"""Compiled kernels, cached on disk and safe to start from many processes at once."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numba
from numba.core import event

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning, so checks still work.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}

_callbacks: list[Callable[[], None]] = []


def kernel(function: Kernel) -> Kernel:
    """Compile on first use. The caller allocates: array creation is slow to compile."""
    folder = _cache_folder()
    others_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder or "")  # type: ignore[attr-defined]
    try:
        return cast(Kernel, numba.njit(cache=folder is not None, _nrt=False, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = others_folder  # type: ignore[attr-defined]


def on_compile(callback: Callable[[], None]) -> None:
    """Call `callback` once, if a kernel turns out not to be in the cache."""
    _callbacks.append(callback)


@cache
def _cache_folder() -> Path | None:
    for folder in _cache_candidates():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds machine code: never take it from another user's folder in /tmp.
            shared = folder.parent == Path(tempfile.gettempdir()) and hasattr(os, "getuid")
            if not (shared and folder.stat().st_uid != os.getuid()):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _cache_candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nils"
    yield Path(tempfile.gettempdir()) / f"nils-{os.getuid() if hasattr(os, 'getuid') else 'cache'}"


class _CompileNotice(event.Listener):
    def on_start(self, event: Any) -> None:
        while _callbacks:
            _callbacks.pop()()

    def on_end(self, event: Any) -> None:
        pass


class _CacheLock(event.Listener):
    """Lets one process at a time use the cache.

    numba updates its index without a lock, so racing processes can file one signature's code under
    another's. With the lock they also wait for the first to compile, and then load its work.
    """

    def __init__(self) -> None:
        self._threads = threading.RLock()
        self._depth = 0
        self._file: IO[bytes] | None = None

    def on_start(self, event: Any) -> None:
        self._threads.acquire()
        self._depth += 1
        if self._depth == 1 and (folder := _cache_folder()):
            with suppress(ImportError, OSError):
                import fcntl

                self._file = (folder / "nils.lock").open("ab")
                fcntl.flock(self._file, fcntl.LOCK_EX)

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if self._depth == 0 and self._file:
            self._file.close()
            self._file = None
        self._threads.release()


event.register("numba:compile", _CompileNotice())
event.register("numba:compiler_lock", _CacheLock())
