"""A run that fails says so, and touches no other."""

import numpy as np
import pytest
import xarray as xr

import episweep as es

# X blows up at t = 1/a; Y runs out at t = 1/b; Z is stiff for large k; W is undefined for c < 0.
MODEL = es.Model(
    "X' = a*X^2\nY' = -b\nZ' = k*(Y - Z)\nW' = sqrt(c)",
    {"a": 0.01, "b": 0.01, "k": 1, "c": 1},
    {"X": 1, "Y": 1, "Z": 1, "W": 0},
)
OUTPUTS = ["X", "X_final", "Y_peak", "Y_peak_time", "Z_integral"]
TIMES = [0, 1, 2, 10]


def meanings(result):
    return [result["status"].flag_meanings.split()[code] for code in result["status"].values.ravel()]


SOLVERS = [{}, {"method": "rk4"}, {"method": "stiff"}, {"dt": 0.01}]


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_each_failure_gets_its_status_and_nan(solver):
    design = es.table({"a": [0.01, 0.4, 0.01, 0.01], "b": [0.01, 0.01, 0.4, 0.01], "c": [1, 1, 1, -1]})
    with pytest.warns(es.RunWarning, match="3 of 4 runs failed: 2 blew up.*1 went negative") as caught:
        result = es.sweep(MODEL, design, OUTPUTS, TIMES, **solver)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert meanings(result) == ["ok", "blew_up", "negative", "blew_up"]
    assert all(result[name][1:].isnull().all() for name in OUTPUTS[1:])
    np.testing.assert_allclose(result["X"][1], [1, 1 / 0.6, 5, np.nan], rtol=1e-5)
    assert result["X_final"][0] == pytest.approx(1 / 0.9)


def test_running_out_of_steps():
    with pytest.warns(es.RunWarning, match="max_steps"):
        result = es.sweep(MODEL, es.grid(k=[1, 1e5]), OUTPUTS, TIMES, method="taylor", max_steps=2000)
    assert meanings(result) == ["ok", "too_many_steps"]


def test_a_dip_below_zero_within_a_step_is_caught_unless_the_state_is_signed():
    arguments = "X' = -sin(t)\nN' = 0", {}, {"X": 1.99, "N": 1e9}
    with pytest.warns(es.RunWarning, match="negative"):
        assert es.simulate(es.Model(*arguments), [0, 16], ["X_final"])["X_final"].isnull()
    signed = es.simulate(es.Model(*arguments, signed=["X"]), [0, np.pi], ["X_final"])
    assert signed["X_final"] == pytest.approx(-0.01, abs=1e-6)


def test_only_the_runs_that_prove_stiff_go_to_the_stiff_method():
    result = es.sweep(MODEL, es.grid(k=[0.1, 1, 10, 1e5, 1e9]), OUTPUTS, TIMES)
    assert (result.attrs["method"], result.attrs["runs_by_method"]) == ("taylor", '{"taylor": 3, "stiff": 2}')
    k = result["k"]
    np.testing.assert_allclose(
        result["Z_integral"], 9.5 + 0.1 / k - 0.01 * (1 - np.exp(-10 * k)) / k**2, rtol=1e-6
    )


def test_a_fixed_step_beyond_the_stability_limit_fails_and_keeps_r0():
    model = es.load_model("mseir", "disease_free")
    with pytest.warns(es.RunWarning):
        result = es.simulate(model, [0, 10], ["M_final", "R0"], dt=0.05)
    assert np.isnan(result["M_final"])
    assert result["R0"] == pytest.approx(0.3794, abs=1e-4)


@pytest.mark.filterwarnings("ignore::episweep.errors.RunWarning")
@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_numbers_do_not_depend_on_chunks_workers_or_neighbours(solver):
    rng = np.random.default_rng(3)
    columns = {
        "a": rng.uniform(0, 0.13, 300),
        "b": rng.uniform(0, 0.13, 300),
        "k": 10 ** rng.uniform(-1, 3, 300),
    }

    def sweep(runs, **options):
        design = es.table({name: values[runs] for name, values in columns.items()})
        return es.sweep(MODEL, design, OUTPUTS, TIMES, max_steps=2000, **solver, **options).drop_vars("run")

    whole = sweep(slice(None), workers=1)
    assert 50 < (whole["status"] == 0).sum() < 250
    for size, workers in [(1, 2), (37, 3), (300, 1)]:
        xr.testing.assert_identical(sweep(slice(None), workers=workers, chunk_size=size), whole)
    shuffled = rng.permutation(300)[:101]
    xr.testing.assert_equal(sweep(shuffled), whole.isel(run=shuffled))
