"""Draws the outputs of sweeps."""

import textwrap
from collections.abc import Sequence
from itertools import cycle, product

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from episweep import checks
from episweep.analysis.statistics import describe
from episweep.design.design import RUN
from episweep.engine.results import is_r0
from episweep.engine.slabs import Columns
from episweep.errors import InputError
from episweep.report.axes import (
    BLUE,
    COLOURS,
    SKY,
    fit_plane,
    fit_scale,
    label,
    legend,
    new_axes,
    without_tex,
)
from episweep.report.panels import with_panels
from episweep.report.views import (
    axis_label,
    check_result,
    code_names,
    dimensions_of,
    group_dimensions,
    held,
    plane,
    settings,
    several,
    short_name,
    tick_label,
)

_MOST_LINES, _MOST_GROUPS = 6, 16
_BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)


def trajectories(
    result: xr.Dataset, output: str | Sequence[str], by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against time, for several values of `by`: by default, the first dimension.

    Over a sample, it is the median in its bands. Several outputs are drawn for the one run that is nearest
    the model's own values. With groups, one run has a line for each, and anything else a panel.
    """
    check_result(result)
    if isinstance(output, str):
        others = set(dimensions_of(result, output)) - {"time", *group_dimensions(result)}
        groups = [] if others else group_dimensions(result[output])
        return response(result, output, along="time", by=by or next(iter(groups), None), ax=ax)
    timed = [str(name) for name in result.data_vars if "time" in result[name].dims]
    groups = group_dimensions(result)
    lines = [held(result, checks.choice(name, "trajectory", timed), ["time", *groups]) for name in output]
    if any(map(group_dimensions, lines)):
        shown = xr.Dataset({line.name: line for line in lines})
        return _lines_in_panels(shown, str(max(lines, key=lambda line: line.ndim).name), ax)
    return _lines(lines, ax)


@with_panels
def _lines_in_panels(shown: xr.Dataset, over: str, ax: Axes | None = None) -> Axes:
    return _lines([held(shown, str(name), ["time"]) for name in shown.data_vars], ax)


def _lines(lines: Sequence[xr.DataArray], ax: Axes | None) -> Axes:
    ax = ax or new_axes()
    for line, (style, colour) in zip(lines, cycle(product(("-", "--", ":"), COLOURS)), strict=False):
        ax.plot(line["time"], line, style, color=colour, label=short_name(line.name))
    legend(ax)
    units = {line.attrs.get("units", "") for line in lines}
    unit = units.pop() if len(units) == 1 else ""
    return label(
        ax,
        axis_label(lines[0]["time"]),
        "proportion" if unit == "1" else unit,
        max(map(settings, lines), key=len),
    )


@with_panels
def response(
    result: xr.Dataset, output: str, along: str | None = None, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against one dimension, for several values of a second: by default, the first two.

    Over a sample or a long table, it is the median in its bands, unless `by` names a dimension.
    Any further dimension is held: time at its end, and a grid's at the value nearest the model's own.
    """
    dimensions = dimensions_of(result, output)
    if not dimensions:
        raise InputError(f"{output} is a single number", "there is no curve to draw")
    along = checks.choice(along or min(dimensions, key=RUN.__eq__), f"dimension of {output}", dimensions)
    dimensions.remove(along)
    has_bands = by is None and RUN in dimensions and result.sizes[RUN] > _MOST_LINES
    if by is None:
        by = RUN if RUN in dimensions else next(iter(dimensions), None)
    else:
        checks.choice(by, f"dimension of {output}", dimensions)
    values = held(result, output, keep=(along, by))
    groups, ax = group_dimensions(values), ax or new_axes()
    if along in groups:  # They keep their own order.
        ax.set_xticks(at := several(values.sizes[along], 12), values[along].to_numpy()[at], parse_math=False)
        values = values.assign_coords({along: (along, range(values.sizes[along]), values[along].attrs)})
    ticks = values[along].sortby(along)
    marker = "o" if values.sizes[along] <= 12 else None
    if by is None:
        ax.plot(ticks, values.compute().sortby(along), color=BLUE, marker=marker)
    elif has_bands:
        _bands(values, along, ax)
    else:
        order = np.arange(values.sizes[by]) if by in groups else values[by].to_numpy().argsort()
        lines = values.isel({by: order[several(len(order), _MOST_GROUPS if by in groups else _MOST_LINES)]})
        for line, shade in zip(
            lines.compute().sortby(along).transpose(by, along),
            np.linspace(0, 0.85, lines.sizes[by]),
            strict=True,
        ):
            name = tick_label(line[by].item())
            ax.plot(line[along], line, color=colormaps["viridis"](shade), marker=marker, label=name)
        legend(ax, short_name(by))
    if meanings := code_names(values):
        ax.set_yticks(list(meanings), list(meanings.values()))
    fit_scale(ax, "x", ticks, along)
    return label(ax, axis_label(values[along]), axis_label(values), settings(values))


@with_panels
def heatmap(
    result: xr.Dataset, output: str, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output over two dimensions, by default the first two. Failed runs are grey; R0 = 1 is a line."""
    values = plane(result, output, x, y)
    ax, (y, x) = ax or new_axes(), map(str, values.dims)
    colours = colormaps["viridis"].with_extremes(bad="0.8")
    known = values.to_numpy()[np.isfinite(values.to_numpy())]
    low, high = _range(known.min(), known.max()) if known.size else _range(0, 0)
    mesh = ax.pcolormesh(
        values[x], values[y], values, cmap=colours, vmin=low, vmax=high, shading="nearest", rasterized=True
    )
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.set_label(textwrap.fill(axis_label(values), 48), parse_math=False)
    without_tex(bar.ax)
    if is_r0(result, output) and low < 1 < high and min(values.shape) > 1:
        bar.add_lines(ax.contour(values[x], values[y], values, [1], colors="white", linewidths=1.2))
    fit_plane(ax, values)
    return label(ax, axis_label(values[x]), axis_label(values[y]), settings(values))


@with_panels
def histogram(result: xr.Dataset, output: str, ax: Axes | None = None) -> Axes:
    """How the output is spread over the runs of a sample or a table."""
    if RUN not in dimensions_of(result, output):
        raise InputError("a histogram needs a sample or a table", "for a grid, use `response`")
    values, ax = held(result, output, [RUN]), ax or new_axes()
    (known,) = describe(columns := Columns(values.variable), [0.5, 0.05, 0.95])
    bins = int(np.clip(np.sqrt(known.count), 5, 60))
    span = _range(known.low, known.high) if known.count else _range(0, 0)
    counts = sum(np.histogram(piece, bins, span)[0] for piece in columns.pieces())
    edges = np.linspace(*span, bins + 1)
    ax.hist(edges[:-1], edges.tolist(), weights=100 * counts / values.size, color=SKY)
    remarks = [settings(values)]
    if known.count:
        for value, style, name in zip(known.quantiles, "-::", ("median", "5% and 95%", None), strict=True):
            ax.axvline(value, color="black", ls=style, lw=1, label=name)
    if known.count < values.size:
        remarks.append(f"{values.size - known.count:,} runs have no value")
    if is_r0(result, output) and known.count:
        remarks.append(f"P(R₀ > 1) = {known.above_1:.3f}")
    legend(ax)
    return label(ax, axis_label(values), "% of runs", "; ".join(filter(None, remarks)))


def _bands(values: xr.DataArray, along: str, ax: Axes) -> None:
    columns = list(describe(Columns(values.variable), _BANDS))
    quantiles = [column.quantiles for column in columns]
    failed = values.sizes[RUN] - min(column.count for column in columns)
    order = values[along].to_numpy().argsort()
    x, levels = values[along].to_numpy()[order], np.transpose(quantiles)[:, order]
    ax.plot(x, levels[2], color=BLUE, label="median")
    for low, high, opacity, name in ((1, 3, 0.35, "50% of runs"), (0, 4, 0.15, "90% of runs")):
        ax.fill_between(x, levels[low], levels[high], color=BLUE, alpha=opacity, lw=0, label=name)
    legend(ax, f"without {failed:,}\nthat failed" if failed else None)


def _range(low: float, high: float) -> tuple[float, float]:
    """Widened if there is only rounding to see."""
    margin = (0.05 * abs(high) or 1.0) * (high - low <= 1e-11 * abs(high))
    return low - margin, high + margin
