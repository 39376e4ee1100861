"""Draws the outputs of sweeps, and what they are sensitive to."""

from collections.abc import Sequence
from itertools import cycle, product

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from episweep import checks
from episweep.errors import InputError
from episweep.report.axes import BLUE, COLOURS, ORANGE, RED, is_geometric, label, new_axes
from episweep.report.views import axis_label, check_result, code_names, held, settings, several, short_name

_MOST_LINES, _MOST_BARS = 6, 20
_BARS = {"ST": ("total", BLUE), "S1": ("first order", ORANGE)}


def trajectories(
    result: xr.Dataset, output: str | Sequence[str], by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against time, for several values of `by`: by default, the first dimension.

    Several outputs are drawn for the one run that is nearest the model's own values.
    """
    if isinstance(output, str):
        return response(result, output, along="time", by=by, ax=ax)
    check_result(result)
    timed = [str(name) for name in result.data_vars if "time" in result[name].dims]
    lines = [held(result, checks.choice(name, "trajectory", timed), ["time"]) for name in output]
    ax = ax or new_axes()
    for line, (style, colour) in zip(lines, cycle(product(("-", "--", ":"), COLOURS)), strict=False):
        ax.plot(line["time"], line, style, color=colour, label=short_name(line.name))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    units = {line.attrs.get("units", "") for line in lines}
    unit = units.pop() if len(units) == 1 else ""
    return label(ax, axis_label(result["time"]), "proportion" if unit == "1" else unit, settings(lines[0]))


def response(
    result: xr.Dataset, output: str, along: str | None = None, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against one dimension, for several values of a second: by default, the first two.

    Any further dimension is held at its value nearest the model's own.
    """
    check_result(result)
    checks.choice(output, "output", list(map(str, result.data_vars)))
    dimensions = list(map(str, result[output].dims))
    if not dimensions:
        raise InputError(f"{output} is a single number", "there is no curve to draw")
    along = checks.choice(along or dimensions[0], f"dimension of {output}", dimensions)
    dimensions.remove(along)
    by = checks.choice(by, f"dimension of {output}", dimensions) if by else next(iter(dimensions), None)
    values = held(result, output, keep=(along, by)).sortby(along)

    ax = ax or new_axes()
    marker = "o" if values.sizes[along] <= 12 else None
    if by is None:
        ax.plot(values[along], values, color=BLUE, marker=marker)
    else:
        lines = values.sortby(by).isel({by: several(values.sizes[by], _MOST_LINES)}).transpose(by, along)
        for line, shade in zip(lines, np.linspace(0, 0.85, len(lines)), strict=True):
            ax.plot(
                line[along],
                line,
                color=colormaps["viridis"](shade),
                marker=marker,
                label=f"{line[by].item():.4g}",
            )
        ax.legend(title=short_name(by), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if meanings := code_names(values):
        ax.set_yticks(list(meanings), list(meanings.values()))
    if is_geometric(values, along):
        ax.set_xscale("log")
    return label(ax, axis_label(values[along]), axis_label(values), settings(values))


def indices(indices: xr.DataTree, output: str, ax: Axes | None = None) -> Axes:
    """Bars of an output's first-order and total indices with their 95% intervals, the largest on top."""
    node = indices[checks.choice(output, "output", indices.children)].to_dataset()
    if others := [str(dimension) for dimension in node["ST"].dims if dimension != "parameter"]:
        raise InputError(
            f"the indices of {output} vary along {others[0]}", f"pick one with .sel({others[0]}=…)"
        )
    order = np.argsort(node["ST"].to_numpy(), kind="stable")
    rows = np.arange(len(order))

    ax = ax or new_axes()
    for offset, (key, (name, colour)) in zip((0.2, -0.2), _BARS.items(), strict=True):
        values, intervals = node[key][order], node[f"{key}_conf"][order]
        ax.barh(rows + offset, values, 0.4, xerr=intervals, color=colour, label=name, error_kw={"lw": 1})
    ax.set_yticks(rows, [short_name(name) for name in node["parameter"].to_numpy()[order]], parse_math=False)
    ax.legend(loc="lower right", frameon=False)
    title = f"{short_name(output)}, {node.attrs['long_name']}"
    return label(ax, "Sobol index, with 95% interval", "", title)


def elasticities(elasticities: xr.Dataset, output: str = "R0", ax: Axes | None = None) -> Axes:
    """Bars of an output's elasticities, the largest on top; over a design, their medians and 90% ranges."""
    check_result(elasticities)
    values = elasticities[checks.choice(output, "output", list(map(str, elasticities.data_vars)))]
    if "parameter" not in values.dims or values.isnull().all():
        raise InputError(f"there are no elasticities of {output}", "it may be 0 here")
    table = values.transpose("parameter", ...).to_numpy().reshape(values.sizes["parameter"], -1)
    known = ~np.isnan(table).all(axis=1)
    low, middle, high = np.nanquantile(table[known], [0.05, 0.5, 0.95], axis=1)
    order = np.argsort(np.abs(middle), kind="stable")[-_MOST_BARS:]
    ranges = np.array([middle - low, high - middle])[:, order] if table.shape[1] > 1 else None

    ax, rows = ax or new_axes(), np.arange(len(order))
    colours = np.where(middle[order] > 0, RED, BLUE)
    bars = ax.barh(rows, middle[order], 0.7, xerr=ranges, color=colours, error_kw={"lw": 1})
    ax.bar_label(bars, [f"{value + 0:.3g}" for value in middle[order].round(10)], padding=3, fontsize="small")
    ax.set_yticks(rows, list(map(short_name, values["parameter"].to_numpy()[known][order])), parse_math=False)
    ax.axvline(0, color="black", lw=0.8)
    ax.margins(x=0.15)
    ax.use_sticky_edges = False
    axis = "elasticity" + ", median and 90% range" * (ranges is not None)
    title = f"{short_name(output)}: % change per 1% rise in each parameter"
    return label(ax, axis, "", ", at ".join(filter(None, [title, settings(values)])))
