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
from episweep.report.views import (
    axis_label,
    check_result,
    code_names,
    dimensions_of,
    held,
    plane,
    settings,
    several,
    short_name,
)

_MOST_LINES = 6
_BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)


def trajectories(
    result: xr.Dataset, output: str | Sequence[str], by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against time, for several values of `by`: by default, the first dimension.

    Over a sample, it is the median in its bands. Several outputs are drawn for the one run that is nearest
    the model's own values.
    """
    if isinstance(output, str):
        return response(result, output, along="time", by=by, ax=ax)
    check_result(result)
    timed = [str(name) for name in result.data_vars if "time" in result[name].dims]
    lines = [held(result, checks.choice(name, "trajectory", timed), ["time"]) for name in output]
    ax = ax or new_axes()
    for line, (style, colour) in zip(lines, cycle(product(("-", "--", ":"), COLOURS)), strict=False):
        ax.plot(line["time"], line, style, color=colour, label=short_name(line.name))
    legend(ax)
    units = {line.attrs.get("units", "") for line in lines}
    unit = units.pop() if len(units) == 1 else ""
    return label(ax, axis_label(result["time"]), "proportion" if unit == "1" else unit, settings(lines[0]))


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
    ticks = values[along].sortby(along)

    ax = ax or new_axes()
    marker = "o" if values.sizes[along] <= 12 else None
    if by is None:
        ax.plot(ticks, values.compute().sortby(along), color=BLUE, marker=marker)
    elif has_bands:
        _bands(values, along, ax)
    else:
        lines = values.isel({by: values[by].to_numpy().argsort()[several(values.sizes[by], _MOST_LINES)]})
        for line, shade in zip(
            lines.compute().sortby(along).transpose(by, along),
            np.linspace(0, 0.85, lines.sizes[by]),
            strict=True,
        ):
            name = f"{line[by].item():.4g}"
            ax.plot(line[along], line, color=colormaps["viridis"](shade), marker=marker, label=name)
        legend(ax, short_name(by))
    if meanings := code_names(values):
        ax.set_yticks(list(meanings), list(meanings.values()))
    fit_scale(ax, "x", ticks, along)
    return label(ax, axis_label(values[along]), axis_label(values), settings(values))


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
