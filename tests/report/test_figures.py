import numpy as np
import pytest
from matplotlib.figure import Figure

import episweep as es


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_response_shows_the_results_numbers_at_the_models_own_values(ax):
    design = es.grid(beta=np.geomspace(0.001, 0.1, 5), omega=[0, 1], p=[0, 0.11, 0.5])
    result = es.sweep(es.load_model("svlit"), design, ["I_endemic"])
    assert es.plot.response(result, "I_endemic", ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], result["I_endemic"].sel(p=0.11).T)
    assert (ax.get_xscale(), ax.get_title("left")) == ("log", "p = 0.11")
    assert (ax.get_xlabel()[:2], ax.get_legend().get_title().get_text()) == ("β,", "ω")


def test_a_users_text_is_not_read_as_a_formula(ax):
    doc = r"cost in $ \nonsense{ $"
    model = es.Model("X' = -k*X", {"k": 1}, {"X": {"value": 1, "doc": doc}})
    es.plot.trajectories(es.simulate(model, [0, 1], dt=0.5), "X", ax=ax)
    ax.figure.draw_without_rendering()
    assert doc in ax.get_ylabel()


def test_index_bars_are_ranked(ax):
    design = es.sobol({"beta": es.uniform(0.01, 0.03), "omega": es.uniform(0, 1)}, n=64)
    indices = es.sensitivity(es.sweep(es.load_model("svlit"), design, ["R0"]))
    es.plot.indices(indices, "R0", ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ω", "β"]
    assert [bar.get_width() for bar in ax.patches[:2]] == indices["R0"]["ST"].values[::-1].tolist()
