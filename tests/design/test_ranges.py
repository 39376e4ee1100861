import numpy as np
import pytest
from SALib.sample import sobol
from SALib.util import read_param_file

import episweep as es

SALIB = """\
a 1 3 g unif
b 0.01 10 g logunif
c 2 0.5 NA norm
d 0.1 0.4 h lognorm
e 3 0.25 h triang
f 2 5 NA weibull
"""


def design(folder, text):
    (folder / "ranges.txt").write_text(text)
    return es.sobol(folder / "ranges.txt", 8, seed=1)


@pytest.mark.filterwarnings("ignore:Two-value format")
def test_a_file_means_what_it_does_to_salib(tmp_path):
    ours = design(tmp_path, SALIB)
    theirs = sobol.sample(read_param_file(tmp_path / "ranges.txt"), 8, calc_second_order=False, seed=1)
    np.testing.assert_allclose(np.transpose(list(ours.values(0, ours.runs).values())), theirs, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "# name, low, high\na,0.5,2\nb,1,3\n",
        "Ranges for the paper\n\na\t0.5\t2  # per day\r\nb 1 3 NA unif\r\n",
        "name,low,high\na,0.5,2\nb,1,3",
        "Parameter;Max;Min;Unit\na;2;0,5;per day\nb;3;1;",
        '"name" "lower_bound" "upper_bound"\n"1" "a" 0.5 2\n"2" "b" 1 3',
        ",lower,upper,dist\na,0.5,2,uniform\nb,1,3,",
    ],
)
def test_the_same_ranges_in_other_forms(text, tmp_path):
    expected = es.sobol({"a": es.uniform(0.5, 2), "b": es.uniform(1, 3)}, 8, seed=1)
    assert design(tmp_path, text).axes[0].describe() == expected.axes[0].describe()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a 1 2\nb 3 2", "row 2: uniform runs from 3 to 2"),
        ("a 1 x\nb 1 2", "row 1, column 'high': 'x' is not a number"),
        ("a 1 2\nb 1", "row 2, column 'high': the cell is empty"),
        ("a 1 2\na 1 3", "row 2: a is repeated"),
        ("a 1 2 g\nb 1 2 G", "row 2: the groups 'g' and 'G'"),
        ("a 0.1 0.2 0.3", "a third number"),
        ("a 1 2 lognormal", "where SALib reads a group"),
        ("a 1 2 NA gauss", "row 1: unknown distribution 'gauss'"),
        ("a 1 2 norm\nb 1 2 unif", "where SALib reads a group"),
        ("a,1,2,5\nb,1,2", "2,5 is ambiguous"),
        ("name,mean,sd\na,1,2", "row 1: .*'mean'"),
        ("nothing here", "has no ranges"),
    ],
)
def test_faults_name_their_row(text, message, tmp_path):
    with pytest.raises(es.InputError, match=message):
        design(tmp_path, text)
