"""Keeps compiled code on disk, and tells the user when some has to be compiled.

numba's own cache will not read a folder that it cannot write, such as an image's. It also notices
edits to one source file only, and its index can be mixed up by processes that compile at the same
time. So each result here has a file of its own, named by a digest of all that it depends on.
"""

import hashlib
import inspect
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target
from numba.misc.appdirs import user_cache_dir

_KERNEL = Path(__file__).parent
# No entry point calls into these from another file.
_UNCOMPILED = ("analysis", "batch", "ordering", "symbolic")
_COMPILED = [path for path in _KERNEL.glob("*.py") if path.stem not in _UNCOMPILED]
_COMPILED += _KERNEL.parent.glob("boxform.py")  # For its constants.
# Read now, since the files may be replaced while this process runs.
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_COMPILED))).hexdigest()

# For each result that this process has used, its file, or None if it could not be written.
files: list[Path | None] = []


def folders() -> list[Path]:
    """Where compiled code may lie, in order. It is written to the first that allows it."""
    chosen = [Path(numba.config.CACHE_DIR, "gridlayers")] if numba.config.CACHE_DIR else []
    return [*chosen, _KERNEL / "__pycache__", Path(user_cache_dir("numba", False), "gridlayers")]


def cpu_name() -> str:
    """The model that the code is compiled for. Another needs code of its own."""
    return str(cpu_target.target_context.codegen().magic_tuple()[1])


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _announce() -> None:
    """Once in a process. Unless the program has set up logging, this goes to standard error."""
    logging.getLogger("gridlayers").warning(
        "gridlayers: compiling the solver, which takes a few seconds for each of up to three "
        "batch sizes. `gridlayers compile` does it ahead."
    )


class Store(caching.NullCache):
    """The results for one function, as numba's dispatcher asks for them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._source = hashlib.sha256(inspect.getsource(sys.modules[function.__module__]).encode())

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        digest = self._source.copy()
        digest.update(repr((_SOURCES, versions, codegen.magic_tuple(), signature)).encode())
        return f"{self._name}-{digest.hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in folders():
            try:
                content = pickle.loads((folder / name).read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):  # Missing, or cut short.
                if _is_writable(folder):
                    break
            else:
                files.append(folder / name)
                return compiler.CompileResult._rebuild(context, *content)
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        files.append(None)
        if (folder := next(filter(_is_writable, folders()), None)) is None:
            return
        path = folder / self._file_name(signature, result.codegen)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            with suppress(OSError):  # A full disk only means compiling again next time.
                partial.write_bytes(serialize.dumps(result._reduce()))
                os.replace(partial, path)
                files[-1] = path
        finally:
            partial.unlink(missing_ok=True)
