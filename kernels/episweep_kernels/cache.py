"""Keeps the solvers that serve every model on disk, so that each is compiled once for a type of machine.

Each has a folder, named by a hash of all that affects its machine code, with Numba's cache of it. That cache
is not safe against concurrent first compilations, so a folder is used only under its lock, and only if it
matches the checksum written when it was finished. A model's own kernels compile too quickly to be kept.
"""

import contextlib
import hashlib
import logging
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import filelock
import llvmlite.binding
import numba
import platformdirs

import episweep_system
from episweep_kernels.jit import OPTIONS

# Past this wait the holder is taken to be stuck, and the kernel is compiled without the cache.
_LOCK_SECONDS = 600

_log = logging.getLogger(__name__)
_loaded: dict[object, Any] = {}
_loading = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("EPISWEEP_CACHE") or platformdirs.user_cache_dir("episweep"))


def c_function(function: Any) -> Any:
    """A `spliced` function of pointers to floats, with an `address` for other compiled code to call."""
    signature = numba.void(*[numba.types.CPointer(numba.float64)] * function.py_func.__code__.co_argcount)
    return _load(function.py_func, lambda cache: numba.cfunc(signature, cache=cache, **OPTIONS))


def _load(function: FunctionType, compiler: Callable[[bool], Any]) -> Any:
    with _loading:
        if function not in _loaded:
            try:
                _loaded[function] = _load_cached(function, compiler(True))
            except (OSError, RuntimeError) as error:  # Numba raises the latter when it cannot write.
                _log.info("compiling a solver without the cache (%s)", error)
                _loaded[function] = compiler(False)(function)
        return _loaded[function]


def _load_cached(function: FunctionType, compile_cached: Callable[[FunctionType], Any]) -> Any:
    folder = cache_folder().absolute() / f"{function.__name__}_{_digest([_toolchain()])[:32]}"
    file, seal = folder / "solver.py", folder / "checksum"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_suffix(".lock"), timeout=_LOCK_SECONDS):
        if not (seal.exists() and seal.read_bytes() == _checksum(folder)):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            _log.info("compiling a solver; later runs will find it cached")
            shutil.copyfile(function.__code__.co_filename, file)
        # Numba keeps its cache beside a function's file, so the function is said to be in the copy.
        solver = compile_cached(
            FunctionType(function.__code__.replace(co_filename=str(file)), function.__globals__)
        )
        checksum = _checksum(folder)
        with contextlib.suppress(OSError):  # Unsealed, it is merely compiled again next time.
            if not seal.exists() or seal.read_bytes() != checksum:
                seal.write_bytes(checksum)
        return solver


def _checksum(folder: Path) -> bytes:
    files = sorted([*folder.glob("*.py"), *folder.glob("__pycache__/*.nb[ic]")])
    return _digest(file.read_bytes() for file in files).encode()


@cache
def _toolchain() -> bytes:
    """All that shapes the machine code. Cluster nodes share a home, but not a CPU type."""
    folders = Path(__file__).parent, Path(episweep_system.__file__).parent
    library = _digest(file.read_bytes() for folder in folders for file in sorted(folder.rglob("*.py")))
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    cpu = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    return repr((library, sys.version, numba.__version__, llvmlite.__version__, settings, cpu)).encode()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()
