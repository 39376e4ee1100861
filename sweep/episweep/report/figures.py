"""Draws results with matplotlib."""

import textwrap
from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from episweep import checks
from episweep.errors import InputError
from episweep.report.views import axis_label, held, settings, several, short_name

SIZE = (6.4, 4.2)
_MOST_LINES = 6
_BARS = {"ST": ("total", "#0072B2"), "S1": ("first order", "#E69F00")}  # from Okabe and Ito's palette


def trajectories(result: xr.Dataset, output: str, by: str | None = None, ax: Axes | None = None) -> Axes:
    """The output against time, for several values of `by`: by default, the first dimension."""
    return response(result, output, along="time", by=by, ax=ax)


def response(
    result: xr.Dataset, output: str, along: str | None = None, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against one dimension, for several values of a second: by default, the first two.

    Any further dimension is held at its value nearest the model's own.
    """
    checks.choice(output, "output", list(map(str, result.data_vars)))
    dimensions = list(map(str, result[output].dims))
    if not dimensions:
        raise InputError(f"{output} is a single number", "there is no curve to draw")
    along = checks.choice(along or dimensions[0], f"dimension of {output}", dimensions)
    dimensions.remove(along)
    by = checks.choice(by, f"dimension of {output}", dimensions) if by else next(iter(dimensions), None)
    values = held(result, output, keep=(along, by)).sortby(along)

    ax = ax or _new_axes()
    marker = "o" if values.sizes[along] <= 12 else None
    if by is None:
        ax.plot(values[along], values, color=_BARS["ST"][1], marker=marker)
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
    if _is_geometric(values, along):
        ax.set_xscale("log")
    return _label(ax, axis_label(values[along]), axis_label(values), settings(values))


def indices(indices: xr.DataTree, output: str, ax: Axes | None = None) -> Axes:
    """Bars of an output's first-order and total indices with their 95% intervals, the largest on top."""
    node = indices[checks.choice(output, "output", indices.children)].to_dataset()
    if others := [str(dimension) for dimension in node["ST"].dims if dimension != "parameter"]:
        raise InputError(
            f"the indices of {output} vary along {others[0]}", f"pick one with .sel({others[0]}=…)"
        )
    order = np.argsort(node["ST"].to_numpy(), kind="stable")
    rows = np.arange(len(order))

    ax = ax or _new_axes()
    for offset, (key, (label, colour)) in zip((0.2, -0.2), _BARS.items(), strict=True):
        values, intervals = node[key][order], node[f"{key}_conf"][order]
        ax.barh(rows + offset, values, 0.4, xerr=intervals, color=colour, label=label, error_kw={"lw": 1})
    ax.set_yticks(rows, [short_name(name) for name in node["parameter"].to_numpy()[order]], parse_math=False)
    ax.legend(loc="lower right", frameon=False)
    title = f"{short_name(output)}, {node.attrs['long_name']}"
    return _label(ax, "Sobol index, with 95% interval", "", title)


def _new_axes() -> Axes:
    from matplotlib import pyplot  # picks a window system, which a batch job has no use for

    return pyplot.subplots(figsize=SIZE, layout="constrained")[1]


def _is_geometric(values: xr.DataArray, dimension: Hashable) -> bool:
    points = values[dimension].to_numpy()
    if len(points) < 3 or points[0] <= 0 or points[-1] < 20 * points[0]:
        return False
    return bool(np.allclose(points, np.geomspace(points[0], points[-1], len(points)), atol=0))


def _label(ax: Axes, x: str, y: str, title: str) -> Axes:
    # A '$' in a model's text is a dollar, not the start of a formula.
    ax.set_xlabel(textwrap.fill(x, 70), parse_math=False)
    ax.set_ylabel(textwrap.fill(y, 48), parse_math=False)
    ax.set_title(textwrap.fill(title, 70), parse_math=False, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
