"""A run that fails says so, and touches no other."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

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


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_the_warning_names_the_state_and_the_time(solver):
    design = es.table({"a": [0.01, 0.4], "b": [0.4, 0.01]})
    causes = r"X grew without bound by t = 2\.\d.*Y fell below 0 at t = 2\.5"
    with pytest.warns(es.RunWarning, match=causes):
        es.sweep(MODEL, design, OUTPUTS, TIMES, **solver)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("sqrt(1 - t)", r"sqrt\(1 - t\) in dX/dt became undefined at t = 1, where 1 - t reached 0"),
        ("log(X - 2)", r"log\(X - 2\) in dX/dt became undefined at t = 0, where X - 2 was negative"),
        ("-1/X", r"1/X in dX/dt became undefined at t = 0\.5\d*, where X reached 0"),
    ],
)
def test_the_warning_names_the_term_that_became_undefined(rate, cause):
    with pytest.warns(es.RunWarning, match=cause):
        es.simulate(es.Model(f"X' = {rate}", {}, {"X": 1}), [0, 3], ["X_final"])


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_an_undefined_output_spoils_no_other(solver):
    model = es.Model(
        "S' = -S*I/2\nI' = S*I/2 - I/4\nR' = I/5\nD' = I/20\ncfr = D/(D + R)\ndeaths = I/20",
        {},
        {"S": 0.99, "I": 0.01, "R": 0, "D": 0},
    )
    outputs = ["I_peak", "cfr_peak", "deaths_integral", "D_final", "cfr_final"]
    with pytest.warns(
        es.RunWarning, match="^Some outputs are undefined, and so NaN: cfr_peak in 1 of 2 runs[.]"
    ):
        result = es.sweep(model, es.grid(R_initial=[0, 0.1]), outputs, [0, 100], **solver)
    assert meanings(result) == ["ok", "ok"]
    np.testing.assert_allclose(result["I_peak"], 0.5 - 0.5 * np.log(1.98), rtol=1e-6)
    np.testing.assert_allclose(result["deaths_integral"], result["D_final"], rtol=1e-6)
    np.testing.assert_allclose(result["cfr_peak"], [np.nan, result["cfr_final"][1]], rtol=1e-9)
    assert result["cfr_final"][0] == pytest.approx(0.2)


@pytest.mark.parametrize("method", ["auto", "rk4", "stiff"])
def test_a_state_that_reaches_zero_in_a_finite_time_stays_there(method):
    model = es.Model("I' = -I^p\nR' = I^p", {"p": 0.5}, {"I": 1, "R": 0})
    times, p = np.array([0, 0.5, 1, 1.9, 2.5, 10]), np.array([[0.1], [0.3], [0.5], [0.8]])
    result = es.sweep(model, es.grid(I_initial=[1, 0], p=p[:, 0]), ["I", "R"], times, method=method)
    exact = np.maximum(1 - (1 - p) * times, 0) ** (1 / (1 - p))
    np.testing.assert_allclose(result["I"], [exact, 0 * exact], atol=2e-6)
    np.testing.assert_allclose(result["R"], [1 - exact, 0 * exact], atol=2e-6)


@pytest.mark.parametrize("method", ["auto", "rk4", "stiff"])
def test_a_fractional_power_of_a_state_that_starts_at_zero(method):
    model = es.Model("I' = 1 - I^0.3\nR' = I^0.3", {}, {"I": 0, "R": 0})
    exact = solve_ivp(lambda t, y: 1 - abs(y) ** 0.3, (0, 3), [0], rtol=1e-11, atol=1e-14).y[0, -1]
    result = es.simulate(model, [0, 3], ["I_final", "R_final"], method=method)
    assert [result["I_final"], result["R_final"]] == pytest.approx([exact, 3 - exact], rel=1e-5)
