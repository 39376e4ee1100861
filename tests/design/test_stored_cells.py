"""A value that a file does not really hold never becomes a run, and no row vanishes."""

import zipfile

import netCDF4
import numpy as np
import openpyxl
import pytest
import xlsxwriter

import episweep as es

MODEL = es.Model("S' = -beta*gamma*S", {"beta": 1, "gamma": 1}, {"S": 1})
RANGES = [["name", "low", "high"], ["beta", 0.1, 0.3], ["gamma", 1, 2]]


def runs(path, **options):
    (axis,) = es.table(path, **options).bound(MODEL, []).axes
    return {name: values.tolist() for name, values in axis.values(slice(None)).items()}


def with_openpyxl(path, rows, **hidden):
    book = openpyxl.Workbook()
    for name, cells in (hidden | {"shown": rows}).items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in cells:
            sheet.append(row)
    book.save(path)
    return path


def with_xlsxwriter(path, rows, value=0):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet("shown")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, *([None, value] if str(cell).startswith("=") else []))
    return path


@pytest.mark.parametrize("write", [with_openpyxl, with_xlsxwriter])
@pytest.mark.parametrize(
    ("read", "rows", "cell"),
    [
        (runs, [["beta", "gamma"], [0.3, "=1/7"], [0.4, 0.2]], "B2"),
        (runs, [["beta", "gamma"], [0.3, 0.1], ["=A2*2", "=B2"], [0.5, 0.1]], "A3"),
        (runs, [["beta"], ["=1/3"], [0.2]], "A2"),
        (runs, [["beta", "gamma"], ["=1/3", "=1/7"]], "A2"),
        (runs, [['="beta"'], [0.3]], "A1"),
        (runs, [["beta", '="gamma"'], [0.3, 0.1], [0.3, 0.1]], "B1"),
        (lambda path: es.lhs(path, 9), [*RANGES[:2], ["gamma", "=1/7", "=1/3"]], "B3"),
        (lambda path: es.lhs(path, 9), [["gamma", "=1/7", "=1/3"], RANGES[1]], "B1"),
    ],
)
def test_a_formula_that_was_never_calculated_is_an_error(write, read, rows, cell, tmp_path):
    with pytest.raises(es.InputError, match=f"cell {cell} of the sheet 'shown' was never calculated; open"):
        read(write(tmp_path / "t.xlsx", rows))


def test_calculated_formulas_are_read_and_those_that_are_no_runs_do_no_harm(tmp_path):
    rows = [["beta", "gamma"], [0.3, "=1/4"]]
    with pytest.warns(UserWarning, match="marked for recalculation"):
        assert runs(with_xlsxwriter(tmp_path / "t.xlsx", rows, 0.25))["gamma"] == [0.25]
    with (
        zipfile.ZipFile(with_xlsxwriter(tmp_path / "t.xlsx", rows)) as written,
        zipfile.ZipFile(tmp_path / "as Excel saves it.xlsx", "w") as saved,
    ):
        for name in written.namelist():
            saved.writestr(name, written.read(name).replace(b'fullCalcOnLoad="1"', b""))
    assert runs(saved.filename)["gamma"] == [0]
    rows = [["=TODAY()"], ["beta", "gamma", "note"], [0.3, 0.1, "=A3"]]
    with pytest.warns(UserWarning) as caught:
        assert runs(with_openpyxl(tmp_path / "t.xlsx", rows)) == {"beta": [0.3], "gamma": [0.1]}
    assert "the label 'note' is left empty" in str(caught[-1].message)


def test_a_hidden_sheet_is_read_only_when_it_is_named(tmp_path):
    path = with_openpyxl(tmp_path / "t.xlsx", RANGES[:2], old=[*RANGES, ["mu", 0, 1]])
    assert es.lhs(path, 9).names == ("beta",)
    path = with_openpyxl(tmp_path / "t.xlsx", [["beta"], [1]], old=[["beta"], [2], [3]])
    assert (runs(path), runs(path, sheet="old")) == ({"beta": [1]}, {"beta": [2, 3]})
    with pytest.raises(es.InputError, match="only in hidden sheets: 'old'"):
        runs(with_openpyxl(tmp_path / "t.xlsx", [], old=[["beta"], [2]]))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [("f8", {}), ("f4", {}), ("i4", {}), ("i2", {"scale_factor": 0.5}), ("f8", {"missing_value": -1.0})],
)
def test_a_netcdf_cell_that_was_never_written_is_empty(form, kind, attributes, tmp_path):
    with netCDF4.Dataset(tmp_path / "t.nc", "w", format=form) as file:
        file.createDimension("draw", 3)
        file.createVariable("beta", kind, "draw").setncatts(attributes)
        file["beta"][:2] = [1, 2]
    with pytest.raises(es.InputError, match="row 3, column 'beta': the cell is empty"):
        runs(tmp_path / "t.nc")
    with netCDF4.Dataset(tmp_path / "t.nc", "a") as file:
        file["beta"][2] = 3
    assert runs(tmp_path / "t.nc") == {"beta": [1, 2, 3]}


def test_full_width_digits_are_read(tmp_path):
    (tmp_path / "t.csv").write_text("beta,gamma\n０．２５,－１２\n０.5,１ｅ２\n", "utf-8")
    assert runs(tmp_path / "t.csv") == {"beta": [0.25, 0.5], "gamma": [-12, 100]}
    (tmp_path / "m.toml").write_text(
        'equations = "S\' = -０.５*k*S"\nparameters.k = ２．５\ninitial.S = １０', "utf-8"
    )
    result = es.simulate(es.load_model(tmp_path / "m.toml"), [0, 1])
    np.testing.assert_allclose(result["S"], [10, 10 * np.exp(-1.25)], rtol=1e-6)


def test_a_row_of_missing_values_does_not_vanish_in_silence(tmp_path):
    (tmp_path / "t.csv").write_text("beta,gamma\n1,2\n,\n3,4\n,\n")
    with pytest.warns(UserWarning, match="rows 3 have only empty cells"):
        assert runs(tmp_path / "t.csv")["beta"] == [1, 3]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (runs, "```csv\nbeta,gamma\n1,2\n```\n", "row 4: .*code fence"),
        (runs, "beta,gamma\n1,2\n#WERT!,#WERT!\n", "row 3, column 'beta': '#WERT!' is a spreadsheet's error"),
        (es.load_model, 'equations = "S\' = 0"\n```\n', "line 2: .*code fence"),
        (lambda path: es.lhs(path, 9), "beta 0 1\n```\n", "row 2: .*code fence"),
        (
            lambda path: es.lhs(path, 9),
            "beta,0,1\ngamma,0,#DIV/0!\n",
            "row 2, column 'high': '#DIV/0!' is a spr",
        ),
        (
            lambda path: es.lhs(path, 9),
            "gamma,#REF!,#REF!\nbeta,0,1\n",
            "row 1, column 'low': '#REF!' is a spr",
        ),
        (lambda path: es.lhs(path, 9), "beta,0,1\n#NAME?,0,1\n", "row 2: '#NAME.' is a spreadsheet's error"),
        (lambda path: es.lhs(path, 9), "beta,0,1\n,0,1\n", "row 2: the parameter's name is empty"),
    ],
)
def test_errors_name_their_cause(read, text, message, tmp_path):
    (tmp_path / "file.txt").write_text(text)
    with pytest.raises(es.InputError, match=message):
        read(tmp_path / "file.txt")
