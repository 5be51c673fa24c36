"""Compiles each kernel once, for one signature, and keeps the result wherever it can."""

import hashlib
import os
import stat
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import sigutils

from firmware_protocol import codes, operands, pulses, sums
from sim_backend import cells, noise

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(arguments: str, *more: Any) -> Callable[[F], F]:
    """Compile a function now, or load it from the cache. It runs without the GIL.

    `arguments` lists their types as numba writes them, and `more` adds the types of further ones.
    """
    signature = (*sigutils.normalize_signature(f"({arguments},)")[0], *more)

    def compiled(source: F) -> F:
        # numba names cache files after the function, and watches no file but the function's own.
        function = FunctionType(source.__code__, source.__globals__, closure=source.__closure__)
        function.__qualname__ += f"_{_fingerprint()}_{zlib.crc32(str(signature).encode()):x}"
        # A damaged cache can raise anything. An error that is not the cache's comes back below.
        with suppress(Exception):
            # In NUMBA_CACHE_DIR, beside this file, or in the user's cache folder.
            return cast(F, numba.njit(signature, cache=True, **_OPTIONS)(function))
        chosen = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = str(_private_folder())
            return cast(F, numba.njit(signature, cache=True, **_OPTIONS)(function))
        except Exception:
            return cast(F, numba.njit(signature, **_OPTIONS)(function))
        finally:
            numba.config.CACHE_DIR = chosen

    return compiled


@cache
def _fingerprint() -> str:
    """Return a digest of all that goes into the kernels: their sources, constants and CPU."""
    # Unlike CPUs that share a home folder would otherwise race for the same file names.
    target = (binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    digest = hashlib.sha256(repr((*target, numba.__version__)).encode())
    constants = [
        Path(str(module.__file__)) for module in (cells, codes, noise, operands, pulses, sums)
    ]
    for path in (*sorted(Path(__file__).parent.glob("*.py")), *constants):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _private_folder() -> Path:
    """Return a temporary folder that only this user can write to: what is in it will be run."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows each user has their own
    folder = Path(tempfile.gettempdir(), f"hwlink-kernels-{user or 0}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid, found.st_mode & 0o077) != (user, 0):
        raise PermissionError(f"{folder} is open to other users")
    if not stat.S_ISDIR(found.st_mode):
        raise NotADirectoryError(folder)
    return folder
