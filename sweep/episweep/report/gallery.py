"""The figures that a study saves for each sweep."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.design.design import RUN
from episweep.engine.storage import replacing
from episweep.report import figures


def save_figures(folder: Path, sweep: str, result: xr.Dataset, indices: xr.DataTree | None) -> None:
    for name, draw in _drawings(result, indices):
        figure = Figure(figsize=figures.SIZE, layout="constrained")
        draw(ax=figure.subplots())
        folder.mkdir(exist_ok=True)
        with replacing(folder / f"{sweep}.{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=150)


def _drawings(result: xr.Dataset, indices: xr.DataTree | None) -> Iterator[tuple[str, Callable[..., Axes]]]:
    for name in map(str, result.drop_vars("status").data_vars):
        if "time" in result[name].dims:
            yield name, partial(figures.trajectories, result, name)
        elif indices is not None:
            yield f"{name}.indices", partial(figures.indices, indices, name)
        elif RUN not in result.dims:
            yield name, partial(figures.response, result, name)
