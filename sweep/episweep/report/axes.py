"""What all figures share: their size, colours and labelling."""

import textwrap
from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

SIZE = (6.4, 4.2)
# From Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE, ORANGE, RED, SKY, YELLOW, PURPLE = "#0072B2", "#E69F00", "#D55E00", "#56B4E9", "#F0E442", "#CC79A7"
COLOURS = (BLUE, ORANGE, RED, "#009E73", PURPLE, SKY, "black")


def new_axes() -> Axes:
    from matplotlib import pyplot  # picks a window system, which a batch job has no use for

    return pyplot.subplots(figsize=SIZE, layout="constrained")[1]


def is_geometric(values: xr.DataArray, dimension: Hashable) -> bool:
    points = values[dimension].to_numpy()
    if len(points) < 3 or points[0] <= 0 or points[-1] < 20 * points[0]:
        return False
    return bool(np.allclose(points, np.geomspace(points[0], points[-1], len(points)), atol=0))


def label(ax: Axes, x: str, y: str, title: str) -> Axes:
    # A '$' in a model's text is a dollar, not the start of a formula.
    ax.set_xlabel(textwrap.fill(x, 70), parse_math=False)
    ax.set_ylabel(textwrap.fill(y, 48), parse_math=False)
    ax.set_title(textwrap.fill(title, 70), parse_math=False, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
