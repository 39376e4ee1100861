"""`step` and `pulse`, against closed forms."""

import numpy as np
import pytest

import episweep as es

MODEL = es.Model(
    "dosing = 20*pulse(start, length)\nD' = dosing\nX' = -k*step(t - start)*X - step(2*length - 2*t)*X",
    {"start": 500, "length": 0.05, "k": 0.01},
    {"D": 0, "X": 1},
)


@pytest.mark.parametrize("solver", [{}, {"method": "rk4"}, {"method": "stiff"}, {"dt": 0.07}], ids=str)
def test_a_brief_pulse_delivers_its_exact_dose_whenever_it_comes(solver):
    start = np.array([-1, -0.01, 0, 0.03, 1 / 3, 500, 777.123, 999.98, 1000, 2000])
    times = np.array([0, 400, 500, 500.02, 1000])
    outputs = ["D", "dosing", "X_final", "dosing_peak", "dosing_peak_time"]
    result = es.sweep(MODEL, es.grid(start=start), outputs, times, **solver)
    begin, end = np.clip(start, 0, 1000), np.clip(start + 0.05, 0, 1000)
    given = np.clip(times, begin[:, None], end[:, None]) - begin[:, None]
    np.testing.assert_allclose(result["D"], 20 * given, rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(result["X_final"], np.exp(-0.05 - 0.01 * (1000 - begin)), rtol=1e-5)
    np.testing.assert_array_equal(result["dosing"].sel(start=500), [0, 0, 20, 20, 0])
    np.testing.assert_array_equal(result["dosing_peak"], 20 * (end > begin))
    np.testing.assert_array_equal(result["dosing_peak_time"], begin * (end > begin))
    assert result.attrs["runs_by_method"] == f'{{"{result.attrs["method"]}": 10}}'


@pytest.mark.parametrize("method", ["auto", "rk4"])
def test_a_sharp_pulse_is_resolved_late_in_the_calendar(method):
    model = MODEL.with_values(start=2021, k=1e7)
    outputs = ["D", "dosing", "X_final", "dosing_peak", "dosing_peak_time"]
    result = es.simulate(model, [2020, 2021 + 2e-7], outputs, method=method)
    assert result["X_final"] == pytest.approx(np.exp(-1e7 * (2021 + 2e-7 - 2021)), rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("step(X - 1)", "cannot depend on the state 'X'"),
        ("pulse(X, 1)", "cannot depend on the state 'X'"),
        ("step(sin(t))", r"write step\(t - t0\)"),
        ("pulse(t, 1)", "cannot depend on time"),
        ("pulse(1, 2, 3, 4)", "takes a start, a duration and perhaps a period, not 4"),
    ],
)
def test_a_switch_needs_a_time_that_is_known_in_advance(rate, message):
    with pytest.raises(es.InputError, match=message):
        es.Model(f"X' = {rate}", {}, {"X": 1})


def test_a_switch_rules_out_equilibria_and_a_corner_rules_out_taylor():
    model = es.Model("I' = 2*step(t - 3)*I*(1 - I) - min(I, 0.5)", {}, {"I": 0.1}, ["I"])
    with pytest.raises(es.InputError, match=r"depends on time, through .*step\(t - 3\)"):
        es.equilibria(model)
    with pytest.raises(es.InputError, match=r"min\(1/2, I\) has a corner"):
        es.simulate(model, [0, 1], method="taylor")
    with pytest.raises(es.InputError, match="dt fixes the step of RK4"):
        es.simulate(model, [0, 1], method="stiff", dt=0.1)


@pytest.mark.parametrize("solver", [{"dt": 0.001}, {"max_dt": 0.001}], ids=str)
def test_switches_do_not_use_up_the_steps_that_were_allowed(solver):
    model = es.Model("X' = pulse(10.0005, 1) - 0.001*X", {}, {"X": 0})
    exact = 1000 * np.expm1(0.001) * np.exp(-0.001 * (1000 - 10.0005))
    assert es.simulate(model, [0, 1000], ["X_final"], **solver)["X_final"] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("solver", [{}, {"method": "rk4"}, {"method": "stiff"}, {"dt": 0.07}], ids=str)
def test_rates_that_read_no_state(solver):
    model = es.Model("X' = k*pulse(1, 2)\nY' = 0\nlevel = 3", {"k": 7}, {"X": 0, "Y": 1})
    result = es.simulate(model, [0, 5], ["X_final", "Y_final", "level_integral", "level_peak"], **solver)
    assert [float(values) for values in result.values()] == pytest.approx([14, 1, 15, 3, 0])
