"""Rates from data and repeating pulses; totals per interval and minima; and elasticities of a run."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid, quad

import episweep as es
from episweep.engine.results import stored_model

each_method = pytest.mark.parametrize(
    "solver", [{}, {"method": "rk4"}, {"method": "stiff"}, {"dt": 0.37}], ids=str
)


def driven(**keys):
    """X is the integral of the series."""
    model = {key: keys.pop(key) for key in ("start_date", "time_unit") if key in keys}
    return es.Model("X' = u", {}, {"X": 0}, signed=["X"], series={"u": keys}, **model)


@each_method
def test_steps_land_on_the_knots(solver):
    rng = np.random.default_rng(0)
    knots, values = rng.uniform(0.001, 0.2, 500).cumsum(), rng.normal(size=500)
    linear = es.simulate(driven(time=knots, value=values), knots, **solver)
    np.testing.assert_allclose(linear["X"], cumulative_trapezoid(values, knots, initial=0), atol=1e-11)
    constant = es.simulate(driven(time=knots, value=values, between="constant"), knots, **solver)
    np.testing.assert_allclose(constant["X"][1:], np.cumsum(values[:-1] * np.diff(knots)), atol=1e-11)
    np.testing.assert_allclose([linear["u"], constant["u"]], [values] * 2, atol=1e-12)


def test_the_points_are_data_and_not_code():
    short, long = (driven(time=np.arange(n), value=np.sin(np.arange(n)), outside="hold") for n in (5, 5000))
    assert es.kernel_source(short, ["X"]) == es.kernel_source(long, ["X"])


@pytest.mark.parametrize("between", ["constant", "linear"])
def test_a_series_that_repeats_and_one_that_holds(between):
    knots, values, times = [2, 6, 7.5], [1, 3, 2], np.arange(-12, 25, 0.25)
    for keys in ({"period": 7.3}, {"outside": "hold"}):
        found = es.simulate(driven(time=knots, value=values, between=between, **keys), times)

        period = keys.get("period")

        def exact(t, period=period):
            if between == "linear":
                return np.interp(t, knots, values, period=period)
            return np.take(
                values,
                np.searchsorted(knots, (t - 2) % period + 2 if period else t, "right") - 1,
                mode="clip",
            )

        np.testing.assert_allclose(found["u"], exact(times), rtol=1e-12)
        middles = np.arange(-12, 24.75, 0.01) + 0.005
        assert found["X"][-1] == pytest.approx(0.01 * exact(middles).sum(), rel=1e-9)


def test_a_lagged_series_and_its_range():
    model = es.Model(
        "X' = lag(u, tau)", {"tau": 1.5}, {"X": 0}, series={"u": {"time": [-2, 0, 9], "value": [0, 2, 2]}}
    )
    assert es.simulate(model, [0, 4])["X"][-1] == pytest.approx(1.5 * 1.25 + 2.5 * 2, rel=1e-12)
    with pytest.raises(
        es.InputError, match=r"'u' has times from -2 to 9, but is needed at -3; .*outside = \"hold\""
    ):
        es.sweep(model, es.grid(tau=[1, 3]), ["X"], [0, 4])
    with pytest.raises(es.InputError, match="is needed at 10"):
        es.simulate(model, [0, 10])


@each_method
def test_pulses_that_repeat(solver):
    model = es.Model("on = pulse(start, 0.01, every=gap)\nX' = 100*on", {"start": 0, "gap": 1}, {"X": 0})
    design = es.table({"start": [0, 2.5, -0.995, 0], "gap": [0.1, 1, 1, 0.005]})
    result = es.sweep(model, design, ["X_final", "on"], [0, 0.3, 10], **solver)
    np.testing.assert_allclose(result["X_final"], [100, 8, 10, 1000], rtol=1e-10)
    assert result["on"].values[:2].tolist() == [[1, 1, 1], [0, 0, 0]]


def test_r0_with_school_terms_is_the_periodic_one():
    # With one infected state it is the R0 of the mean rate; and a series that does not repeat is taken at the
    # start.
    terms = {"time": [0, 6, 100, 115], "value": [0, 1, 0, 1], "between": "constant", "period": 365}
    for rate, factor in [
        ("school", 344 / 365),
        ("pulse(20, 80, every=100)", 0.8),
        ("mobility*school", 0.5 * 344 / 365),
    ]:
        equations = f"new = 0.2*(1 + {rate})*S*I\nS' = 0.01*(1 - S) - new\nI' = new - 0.1*I"
        series = {"school": terms, "mobility": {"time": [0, 9], "value": [0.5, 0]}}
        r0 = es.simulate(es.Model(equations, {}, {"S": 1, "I": 0.01}, ["I"], series=series), None, ["R0"])[
            "R0"
        ]
        assert (r0.item(), r0.attrs["basis"]) == (pytest.approx(2 * (1 + factor), rel=1e-7), "periodic")
    model = es.Model(equations.replace("*school", ""), {}, {"S": 1, "I": 1e-9}, ["I"], series=series)
    np.testing.assert_allclose(
        es.simulate(model, [3, 9], ["R0", "Rt"]).to_dataarray()[:2], [[8 / 3] * 2, [8 / 3, 2]]
    )


@pytest.mark.parametrize(
    "dates",
    [
        "2020-03-01 2020-03-02 2020-03-13",
        "2020/3/1 2020/3/2 2020/3/13",
        "20200301 20200302 20200313",
        "01/03/2020 02/03/2020 13/03/2020",
        "3/1/20 3/2/20 3/13/20",
        "1.3.2020 2.3.2020 13.3.2020",
        "1_Mar_2020 2nd_March_2020 March_13_2020",
        "01-Mar-20 Mon_02-Mar-20 13-Mar-20",
        "2020-03-01T00:00:00Z 2020-03-02_00:00 2020-W11-5",
    ],
)
def test_dates_in_their_usual_spellings(dates, tmp_path):
    rows = (f"{date.replace('_', ' ')},{value}" for date, value in zip(dates.split(), (1, 2, 3), strict=True))
    (tmp_path / "u.csv").write_text("\n".join(["Day,Index", *rows]))
    model = driven(file=tmp_path / "u.csv", time="day", value="index", start_date=datetime.date(2020, 2, 28))
    assert model.series["u"].times.tolist() == [2, 3, 14]


def test_dates_from_pandas_and_excel_in_the_models_unit_and_stored_with_the_result(tmp_path):
    data = pd.Series([1.0, 3.0], pd.to_datetime(["2020-03-01", "2020-03-15"]), name="u").rename_axis("date")
    data.to_excel(tmp_path / "u.xlsx")
    for keys in ({"value": data}, {"file": tmp_path / "u.xlsx"}):
        result = es.simulate(driven(start_date="2020-03-01", time_unit="weeks", **keys), [0, 2])
        assert es.simulate(stored_model(result.attrs), [0, 2])["X"][-1] == result["X"][-1] == pytest.approx(4)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/03/2020,1 02/03/2020,2", "row 2, column 't': '01/03/2020' is ambiguous"),
        ("13/03/2020,1 03/14/2020,2", "row 3, .*the other way round"),
        ("2020-03-01,1 2020-02-30,2", "row 3, .*is not a date"),
        ("1,1 3,2 2,1", "row 4, column 't': the time 2 comes after 3"),
        ("1,1 2,2 2,1", "row 4, column 't': the time 2 is repeated"),
        ("1,1 2, 3,1", "row 3, column 'u': the cell is empty"),
        ("2020-03-01,1 ,2", "row 3, column 't': the cell is empty"),
    ],
)
def test_faults_in_a_series_name_their_row(rows, message, tmp_path):
    (tmp_path / "u.csv").write_text("t,u\n" + rows.replace(" ", "\n"))
    with pytest.raises(es.InputError, match=message):
        driven(file=tmp_path / "u.csv", start_date="2020-03-01")


@each_method
def test_a_late_interval_keeps_its_digits_beside_the_total(solver):
    model = es.Model("I' = -k*I\ncases = k*I\nimports = exp(-t/9)", {"k": 0.1}, {"I": 1e9})
    times = np.r_[3, 3.001, 10:1500:7]
    result = es.simulate(model, times, ["cases_per_interval", "imports_per_interval"], start=0, **solver)
    edges = np.r_[0, times]
    for name, rate, total in (("cases", 0.1, 1e9), ("imports", 1 / 9, 9)):
        exact = -total * np.exp(-rate * edges[:-1]) * np.expm1(-rate * np.diff(edges))
        np.testing.assert_allclose(result[f"{name}_per_interval"], exact, rtol=1e-4)


def test_an_interval_after_a_long_quiet_spell():
    model = es.Model("I' = -I\nrate = I + pulse(300, 1)", {}, {"I": 1})
    result = es.simulate(model, [0, 200, 299, 302, 303], ["rate_per_interval"])
    expected = [0, 1, np.exp(-200), 1, np.exp(-302) - np.exp(-303)]
    np.testing.assert_allclose(result["rate_per_interval"], expected, rtol=1e-4)


@each_method
def test_a_minimum_between_the_steps(solver):
    model = es.Model("X' = cos(t/9)/9\ny = X + t/90", {}, {"X": 2})
    result = es.simulate(model, [0, 70], ["X_min", "X_min_time", "y_min_time", "X_peak"], **solver)
    expected = [1, 13.5 * np.pi, 9 * (2 * np.pi - np.arccos(-0.1)), 3, 0]
    np.testing.assert_allclose(result.to_dataarray(), expected, rtol=2e-5)


def test_elasticities_by_a_switch_time_a_delay_and_a_level():
    equations = "I' = (r - c*step(t - t0))*I\nJ' = lag(I, tau)\nK' = r*K"
    values = {"r": 2, "c": 5, "t0": 2020.5, "tau": 0.2, "high": 2}
    model = es.Model(equations, values, {"I": 1, "J": 0, "K": 1}, events={"e": {"when": "K > high"}})
    times = [2020, 2020.25, 2020.5, 2021]
    found = es.elasticities(model, ["I", "I_peak", "J_final", "e_time"], times=times)
    assert found["I"].dims == ("time", "parameter")
    np.testing.assert_allclose(found["I"].sel(parameter="r"), [0, 0.5, 1, 2], atol=1e-6)
    # At the very time of the switch there is no derivative.
    np.testing.assert_allclose(
        found["I"].sel(parameter="t0"), [0, 0, np.nan, 5 * 2020.5], rtol=1e-5, atol=1e-4
    )
    np.testing.assert_allclose(found["I_peak"], [1, 0, 2 * 2020.5, 0, 0], rtol=1e-5, atol=1e-6)

    def infected(t):
        return np.exp(2 * t - 5 * max(t - 0.5, 0))

    total = 0.2 + quad(infected, 0, 0.8, points=[0.5])[0]
    assert found["J_final"].sel(parameter="tau") == pytest.approx(0.2 * (1 - infected(0.8)) / total, rel=1e-5)
    assert found["e_time"].sel(parameter="high") == pytest.approx(0.5 / (2020 + np.log(2) / 2), rel=1e-4)


def test_dates_that_a_spreadsheet_wrote_as_numbers():
    series = {"u": {"time": [43891, 43904], "value": [1, 2]}}
    with pytest.warns(UserWarning, match="a spreadsheet's dates"):
        model = es.Model("X' = u", {}, {"X": 0}, series=series, start_date="2020-02-29")
    assert model.series["u"].times.tolist() == [1, 14]
