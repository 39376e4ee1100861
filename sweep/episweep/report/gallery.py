"""The figures that a study saves for each sweep."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.design.design import RUN
from episweep.engine.storage import replacing
from episweep.report import dynamics, figures
from episweep.report.axes import SIZE
from episweep.report.views import code_names


def save_figures(folder: Path, sweep: str, result: xr.Dataset, indices: xr.DataTree | None) -> None:
    for name, draw in _drawings(result, indices):
        save_figure(folder / f"{sweep}.{name}.png", draw)


def save_figure(path: Path, draw: Callable[..., Axes]) -> None:
    figure = Figure(figsize=SIZE, layout="constrained")
    draw(ax=figure.subplots())
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=150)


def _drawings(result: xr.Dataset, indices: xr.DataTree | None) -> Iterator[tuple[str, Callable[..., Axes]]]:
    outputs = list(map(str, result.drop_vars("status").data_vars))
    if not result["status"].dims:
        if timed := [name for name in outputs if result[name].dims]:
            yield "trajectories", partial(figures.trajectories, result, timed)
        return
    for name in outputs:
        if "time" in result[name].dims:
            yield name, partial(figures.trajectories, result, name)
        elif indices is not None and name in indices.children:
            yield f"{name}.indices", partial(figures.indices, indices, name)
        elif RUN not in result.dims and code_names(result[name]) and result[name].ndim > 1:
            yield name, partial(dynamics.regime_map, result)
        elif RUN not in result.dims:
            yield name, partial(figures.response, result, name)
