"""Result files: written whole or not at all, and never over another study's."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from episweep.engine.plan import Plan
from episweep.engine.results import FORMAT_VERSION, identity
from episweep.errors import InputError, listing
from episweep.version import __version__


def open_result(path: Path) -> xr.Dataset:
    # Times are plain numbers, even where their unit is "days".
    return xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)


def holds_result(path: Path, plan: Plan, remedy: str) -> bool:
    """Whether `path` has this plan's result, from this version. An error if it has anything else."""
    if not path.exists():
        return False
    try:
        with open_result(path) as stored:
            attributes = stored.attrs
    except (OSError, ValueError):
        attributes = {}
    if attributes.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path} exists, and is no result that this version can read", remedy)
    if differences := [key for key, value in identity(plan).items() if attributes.get(key) != value]:
        raise InputError(
            f"{path} holds the result of a different study (it differs in {listing(differences)})", remedy
        )
    return attributes.get("episweep_version") == __version__


def check_writable(path: Path) -> None:
    """So that a mistyped path shows before the work, not after it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder", "give the name of a file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _scratch(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}", "choose another place") from None


def write_netcdf(data: xr.Dataset | xr.DataTree, path: Path) -> None:
    with replacing(path) as scratch:
        data.to_netcdf(scratch, engine="netcdf4")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is complete."""
    scratch = _scratch(path)
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
