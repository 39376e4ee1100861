"""The figures that a study saves for each sweep."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.design.design import RUN
from episweep.engine.storage import replacing
from episweep.report import dynamics, figures, ranking
from episweep.report.axes import SIZE
from episweep.report.views import code_names, group_dimensions, model_of

Drawing = Callable[..., Axes]

_FEWEST_FOR_A_MAP = 8  # values along each side


def save_figures(folder: Path, sweep: str, result: xr.Dataset, indices: xr.DataTree | None) -> list[Path]:
    """Returns the PNG files."""
    drawings = [*_of_outputs(result), *(_of_indices(result, indices) if indices is not None else ())]
    return [save_figure(folder / f"{sweep}.{name}.png", draw) for name, draw in drawings]


def save_figure(path: Path, draw: Drawing) -> Path:
    """As PNG, and beside that as PDF."""
    figure = Figure(figsize=SIZE, layout="constrained")
    draw(ax=figure.subplots())
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=150)
    figure.set_layout_engine(None)  # It takes as long as the drawing, and is done.
    with replacing(path.with_suffix(".pdf")) as scratch:
        figure.savefig(scratch, format="pdf", dpi=300, metadata={"CreationDate": None})
    return path


def _of_outputs(result: xr.Dataset) -> Iterator[tuple[str, Drawing]]:
    outputs, dimensions = list(map(str, result.drop_vars("status").data_vars)), result["status"].dims
    if not dimensions:
        for name in (name for name in outputs if group_dimensions(result[name])):
            along = None if "time" in result[name].dims else group_dimensions(result[name])[0]
            yield (
                name,
                partial(figures.response, result, name, along)
                if along
                else partial(figures.trajectories, result, name),
            )
        if timed := [name for name in outputs if result[name].dims == ("time",)]:
            yield "trajectories", partial(figures.trajectories, result, timed)
            # Beside a large population, the infected would lie flat on the axis.
            infected = [name for name in timed if name in model_of(result).infected]
            if (
                infected
                and min(result[name].max() for name in infected) < result[timed].to_dataarray().max() / 50
            ):
                yield "trajectories.infected", partial(figures.trajectories, result, infected)
        return
    for name in outputs:
        is_code = bool(code_names(result[name]))
        if "time" in result[name].dims:
            yield name, partial(figures.trajectories, result, name)
        elif RUN in dimensions:
            if not is_code:
                yield (
                    name,
                    partial(figures.response if len(dimensions) > 1 else figures.histogram, result, name),
                )
        elif is_code and len(dimensions) > 1:
            yield name, partial(dynamics.regime_map, result)
        else:
            yield name, partial(figures.response, result, name)
            if len(dimensions) > 1 and min(result[name].shape[:2]) >= _FEWEST_FOR_A_MAP:
                yield f"{name}.map", partial(figures.heatmap, result, name)


def _of_indices(result: xr.Dataset, indices: xr.DataTree) -> Iterator[tuple[str, Drawing]]:
    for name in indices.children:
        draw = ranking.morris if indices.attrs["analysis"] == "morris" else ranking.indices
        yield (
            f"{name}.indices",
            partial(
                ranking.indices_along
                if result[name].ndim > 1 + len(group_dimensions(result[name]))
                else draw,
                indices,
                name,
            ),
        )
