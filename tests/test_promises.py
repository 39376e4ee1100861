"""What released programs and files rely on. Add to these lists; never take from them."""

import inspect
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.command import _parser
from episweep.engine.results import stored_model
from reference import ROOT

# Each function's arguments. Later ones may follow those before the *, and join those after it.
PINNED = (ROOT / "tests/released/signatures.txt").read_text().splitlines()
SIGNATURES = dict(line.split(":") for line in PINNED)
NAMES = "InputError RunWarning __version__ plot"
MODEL = """name title source time_unit equations states definitions parameters initial infected signed
scenarios new_infections disease_free groups series events"""
COMMANDS = [
    "run study.toml --out results --workers 2 --overwrite --no-report --dry-run --shard 1/2",
    "run study.toml --scheduler address",
    "show svlit --scenario endemic --latex --along beta=0:1 --figures figures --tables tables",
    "models",
    "new svlit",
]


@pytest.mark.parametrize("name", SIGNATURES)
def test_functions_keep_their_arguments(name):
    function = es
    for part in name.split("."):
        function = getattr(function, part)
    placed, _, named = (part.split() for part in SIGNATURES[name].partition("*"))
    parameters = inspect.signature(function).parameters
    inspect.signature(function).bind(*placed, **dict.fromkeys(named))
    assert list(parameters)[: len(placed)] == placed


def test_each_public_name_is_pinned():
    exported = {*es.__all__, *(f"plot.{name}" for name in es.plot.__all__)}
    assert exported == {name for name in SIGNATURES if not name.startswith("Model.")} | set(NAMES.split())
    assert set(MODEL.split()) <= set(dir(es.load_model("sir")))
    assert all(_parser().parse_args(command.split()).action for command in COMMANDS)


@pytest.mark.filterwarnings("ignore:n = .* is too small")
def test_a_result_of_format_1_opens_whole():
    """Of `sir`, for 2 values of r, and a Sobol sample of n = 16 over beta and I_initial."""
    result = xr.load_dataset(ROOT / "tests/released/format-1.nc")
    assert dict(result["I"].sizes) == {"r": 2, "run": 64, "time": 3}
    np.testing.assert_allclose(
        result["R0"], ((999 + result["I_initial"]) * result["beta"] / result["r"]).T, rtol=1e-12
    )
    np.testing.assert_array_equal(result["regime"].attrs["flag_values"], range(4))
    indices = es.sensitivity(result)
    xr.testing.assert_allclose(
        indices["I"]["ST"], xr.load_datatree(ROOT / "tests/released/format-1.indices.nc")["I"]["ST"]
    )
    assert es.plot.trajectories(result, "I").lines


def test_a_stored_fit_opens_whole():
    """Of `studies/boarding_school.toml`, with 400 draws."""
    fit = xr.load_datatree(path := ROOT / "tests/released/format-1.fit.nc")
    assert set(fit.children) == {"estimate", "profile", "fitted", "observed_data", "posterior"}
    np.testing.assert_allclose(
        fit["estimate"]["value"].sel(parameter=["beta", "gamma"]), [1.726641, 0.541046], rtol=1e-5
    )
    result = es.sweep(stored_model(fit.attrs), es.table(path), ["R0"])
    np.testing.assert_allclose(result["R0"], fit["posterior"]["R0"].values.ravel())
    assert all(draw(fit).has_data() for draw in (es.plot.fit, es.plot.profiles, es.plot.pairs))


def test_a_result_with_groups_series_events_and_scenarios_can_be_run_again():
    result = xr.load_dataset(ROOT / "tests/released/format-1.scenarios.nc")
    design = es.scenarios({"none": {}, "half": {"p": 0.5}})
    again = es.sweep(stored_model(result.attrs), design, ["X", "cull_count"], result["time"])
    xr.testing.assert_allclose(again, result)
    np.testing.assert_allclose(es.compare(result)["X_averted"].sel(scenario="half", time=2), [0.75, 1.75])


@pytest.mark.parametrize(
    ("attribute", "text"),
    [
        ("model", 'equations = "X\' = {}"\n[initial]\nX = 1'),
        ("model", '{0} = "{0}"'),
        ("design", "{}"),
        ("format_version", 2),
    ],
)
def test_nothing_in_a_result_is_executed(attribute, text, tmp_path):
    code = f"__import__('os').mkdir('{tmp_path / 'ran'}')"
    with netCDF4.Dataset(shutil.copy(ROOT / "tests/released/format-1.nc", tmp_path), "a") as file:
        file.setncattr(attribute, text.format(code) if isinstance(text, str) else text)
    with pytest.raises(es.InputError):
        es.sensitivity(xr.load_dataset(tmp_path / "format-1.nc"))
    assert not (tmp_path / "ran").exists()
