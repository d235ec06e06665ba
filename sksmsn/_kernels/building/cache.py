"""Keep compiled code on disk, in a way that can never stop a fit.

Numba's own cache raises if a file is damaged or the disk is full, and ignores a folder that it
cannot write to. It also goes by the source's path and time stamp, which copying can change. This
one stands in for it, through the two methods that Numba calls.

Each compiled function is one file, which begins with a checksum. Its name depends only on the
function's name, which holds a digest of its source, and on the types, the processor and the
versions that it was compiled for.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba

from sksmsn._kernels.building.internals import private
from sksmsn._kernels.building.notices import say_not_kept

_CHECKSUM_SIZE = hashlib.sha256().digest_size
_RESULT = private("compiler", "CompileResult")
_DUMPS = private("serialize", "dumps")


class Folders(NamedTuple):
    """Where compiled code is looked for, and where new code goes."""

    read: list[Path]
    write: Path | None


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/AppData/Local"))
    if sys.platform == "darwin":
        return Path(os.path.expanduser("~/Library/Caches"))
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def folders() -> Folders:
    """Return the first folder that can be written, and for reading, the ones before it too."""
    candidates = [Path(__file__).parents[1] / "__pycache__", _user_cache() / "sksmsn"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR") or getattr(numba.config, "CACHE_DIR", ""):
        candidates.insert(0, Path(chosen) / "sksmsn")
    for j, folder in enumerate(candidates):
        if _can_write(folder):
            return Folders(candidates[: j + 1], folder)
    return Folders(candidates, None)


def _read(path: Path) -> bytes | None:
    """Return a file's contents, or None if it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum = data[:_CHECKSUM_SIZE]
    contents = data[_CHECKSUM_SIZE:]
    return contents if hashlib.sha256(contents).digest() == checksum else None


def _write(path: Path, contents: bytes) -> None:
    """Write a file whole or not at all, since other processes may be reading it."""
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)  # it may have been cleared meanwhile
        draft.write_bytes(hashlib.sha256(contents).digest() + contents)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def prune(tag: str, most: int) -> None:
    """Keep only the latest `most` files whose names contain `tag`."""
    folder = folders().write
    if folder is not None:
        with suppress(OSError):
            for file in sorted(folder.glob(f"*{tag}*.nbc"), key=os.path.getmtime)[:-most]:
                file.unlink()


class DiskCache:
    """The cache of one function, whose qualified name must change whenever its code does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._name = function.__qualname__.rpartition(".")[2]

    @property
    def cache_path(self) -> Path | None:
        """What a dispatcher's ``stats`` show."""
        return folders().write

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = (
            self._module,
            signature,
            codegen.magic_tuple(),
            numba.__version__,
            sys.version_info[:2],
        )
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or None if it has to be compiled."""
        with suppress(Exception):  # whatever is wrong with a file, compiling mends it
            context.refresh()
            name = self._file_name(signature, context.codegen())
            for folder in folders().read:
                if (contents := _read(folder / name)) is not None:
                    return _RESULT._rebuild(context, *pickle.loads(contents))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the compiled function if that can be done, and else say why not."""
        read, folder = folders()
        if folder is None:
            say_not_kept(f"no folder can be written, of {', '.join(map(str, read))}")
            return
        try:
            if not compiled.library.has_dynamic_globals:  # addresses that hold only in this process
                path = folder / self._file_name(signature, compiled.codegen)
                _write(path, _DUMPS(compiled._reduce()))
        except Exception as error:
            say_not_kept(f"writing to {folder} gave {type(error).__name__}: {error}")


def keep_on_disk(compiler: Any, function: Callable[..., Any]) -> None:
    """Give a Numba dispatcher or C function, before it compiles `function`, a cache."""
    if hasattr(compiler, "_cache") and hasattr(_RESULT, "_rebuild") and _DUMPS:
        compiler._cache = DiskCache(function)
    elif hasattr(compiler, "enable_caching"):  # Numba has changed, so its own has to do
        with suppress(RuntimeError):  # no folder can be written
            compiler.enable_caching()
