"""Compiles generated source, at most once per machine type.

Each kernel has a folder, named by a hash of all that affects its machine code, with its source and
Numba's cache of it. Numba's cache is not safe against concurrent first compilations, so a folder is
used only under its lock, and only if it matches the checksum written when it was finished.
"""

import contextlib
import hashlib
import logging
import os
import shutil
import sys
import threading
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import ModuleType

import filelock
import llvmlite.binding
import numba
import platformdirs

# Past this wait the holder is taken to be stuck, and the kernel is compiled without the cache.
_LOCK_SECONDS = 600

_log = logging.getLogger(__name__)
_loaded: dict[str, ModuleType] = {}
_loading = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("EPISWEEP_CACHE") or platformdirs.user_cache_dir("episweep"))


def load(source: str) -> ModuleType:
    """The module that `source` defines. Its entry points must pass the global `CACHE` to Numba."""
    with _loading:
        if source not in _loaded:
            name = "episweep_kernel_" + _digest([source.encode(), _toolchain()])[:32]
            try:
                _loaded[source] = _load_cached(name, source)
            except (OSError, RuntimeError) as error:  # Numba raises the latter when it cannot write.
                _log.info("compiling a kernel without the cache (%s)", error)
                _loaded[source] = _execute(name, source, None)
        return _loaded[source]


def _load_cached(name: str, source: str) -> ModuleType:
    folder = cache_folder().absolute() / name
    file, seal = folder / "kernel.py", folder / "checksum"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_suffix(".lock"), timeout=_LOCK_SECONDS):
        if not (seal.exists() and seal.read_bytes() == _checksum(folder)):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            _log.info("compiling a kernel; later runs will find it cached")
            file.write_text(source, encoding="utf-8")
        module = _execute(name, source, file)
        checksum = _checksum(folder)
        with contextlib.suppress(OSError):  # Unsealed, it is merely compiled again next time.
            if not seal.exists() or seal.read_bytes() != checksum:
                seal.write_bytes(checksum)
        return module


def _execute(name: str, source: str, file: Path | None) -> ModuleType:
    module = sys.modules[name] = ModuleType(name)  # Numba finds a cached function's globals by module name.
    vars(module)["CACHE"] = file is not None
    exec(compile(source, str(file or f"<{name}>"), "exec"), vars(module))
    return module


def _checksum(folder: Path) -> bytes:
    files = sorted([*folder.glob("*.py"), *folder.glob("__pycache__/*.nb[ic]")])
    return _digest(file.read_bytes() for file in files).encode()


@cache
def _toolchain() -> bytes:
    """All but the source that shapes the machine code. Cluster nodes share a home, but not a CPU type."""
    library = _digest(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    cpu = llvmlite.binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features()
    return repr((library, sys.version, numba.__version__, llvmlite.__version__, settings, cpu)).encode()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()
