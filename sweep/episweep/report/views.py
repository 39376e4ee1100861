"""Picks and names the parts of a result that a figure or a table can show."""

import re
import tomllib
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from episweep.errors import InputError
from episweep.model.model import Model
from episweep.model.names import pretty


def short_name(name: Hashable) -> str:
    """I_endemic as I*, rho1 as ρ₁."""
    text = pretty(str(name))
    return re.sub("_initial$", "(0)", re.sub("_endemic$", "*", text))


def axis_label(variable: xr.DataArray) -> str:
    name, long_name = str(variable.name), variable.attrs.get("long_name", "")
    label = short_name(name)
    if long_name and long_name != name:
        label = long_name if long_name.endswith(f"({name})") else f"{label}, {long_name}"
    units = variable.attrs.get("units", "1")
    return label if units == "1" else f"{label} [{units}]"


def code_names(variable: xr.DataArray) -> dict[int, str]:
    """What each code of `regime` or `status` means; empty for any other variable."""
    meanings = variable.attrs.get("flag_meanings", "").split()
    codes = variable.attrs.get("flag_values", [])
    return {int(code): meaning.replace("_", " ") for code, meaning in zip(codes, meanings, strict=True)}


def check_result(result: object) -> None:
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"this figure is of a result, not of a {type(result).__name__}", "pass the whole Dataset"
        )


def model_of(result: xr.Dataset) -> Model:
    return Model(**tomllib.loads(result.attrs["model"]))


def several(size: int, most: int) -> list[int]:
    """Up to `most` positions, evenly spread from the first to the last."""
    return [int(i) for i in np.linspace(0, size - 1, min(size, most)).round()]


def held(result: xr.Dataset, output: str, keep: Iterable[Hashable]) -> xr.DataArray:
    """The output along `keep`. Each other grid dimension is held at its value nearest the model's own."""
    values = result[output]
    others = [dimension for dimension in values.dims if dimension not in set(keep)]
    if not others:
        return values
    inputs = model_of(result).inputs
    for dimension in others:
        own = inputs.numbers[inputs.identify(str(dimension))] if dimension not in ("run", "time") else 0.0
        values = values.isel({dimension: int(np.abs(values[dimension].to_numpy() - own).argmin())})
    return values


def settings(values: xr.DataArray | xr.Dataset) -> str:
    """The coordinates that have been fixed, as "β = 0.02"."""
    return ", ".join(
        f"{short_name(name)} = {float(c):.4g}" for name, c in values.coords.items() if c.ndim == 0
    )
