"""The report of a study whose every piece of text is hostile."""

import re
from html.parser import HTMLParser

import pandas as pd
import pytest
import sympy as sp
import xarray as xr

from episweep.command import main
from episweep.models import load_model
from episweep.report.mathml import mathml

TEXT = "=1+1 <script src='//x'></script> $\\frac{ &amp;"
STUDY = f"""
model = "model.toml"
[sweeps.screen]
design = "morris"
n = 4
vary."*" = {{ within = "10%" }}
vary.beta = {{ normal = {{ mean = 0.02, sd = 0.01 }}, truncated = {{ low = 0.01 }} }}
groups = {{ {TEXT!r} = ["rho", "rho1"] }}
outputs = ["I_endemic"]

[sweeps.crossed]
design = "lhs"
n = 30
analysis = "pawn"
grid.omega = [0, 1]
vary.beta = {{ uniform = [0.001, 0.01] }}
outputs = ["R0"]
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_and_text_stays_text(tmp_path):
    model = re.sub(
        r'(title|source|doc|unit) = ".*"',
        lambda found: f"{found[1]} = {TEXT!r}",
        load_model("svlit").to_toml(),
    )
    (tmp_path / "model.toml").write_text(model)
    (tmp_path / "study.toml").write_text(STUDY)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0

    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "math" in page.tags
    assert not page.tags & {"script", "link", "iframe"}
    assert {address[:5] if address[0] != "#" else "#" for address in page.addresses} == {"#", "data:"}
    for part in (TEXT, "5.06667", "17.5794", "is too small", "is above 1 in", "episweep run", STUDY):
        assert part in page.text
    assert f"'{TEXT}" in pd.read_csv(tmp_path / "screen.indices.csv")["parameter"].tolist()
    with xr.open_datatree(tmp_path / "crossed.indices.nc") as indices:
        assert indices["R0"]["median"].dims == ("omega", "parameter")
    assert (tmp_path / "figures/screen.I_endemic.indices.pdf").read_bytes().startswith(b"%PDF")


def test_an_analysis_that_is_refused_costs_nothing_else(tmp_path, capsys):
    study = STUDY.replace("model.toml", "svlit").replace("pawn", "delta")
    (tmp_path / "study.toml").write_text(study)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path), "--no-report"]) == 2
    assert "delta needs at least 120 runs" in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {
        "study.toml",
        "screen.nc",
        "crossed.nc",
        "screen.indices.nc",
        "screen.indices.csv",
    }


A, B = sp.symbols("a b")


@pytest.mark.parametrize(
    ("e", "shown"),
    [
        (1 - A, "1−a"),
        (-2 * A / (3 * B), "−<mfrac>2a3b"),
        (A * (B - 1), "a(−1+b)"),
        ((A * B) ** A, "<msup>(ab)a"),
    ],
)
def test_signs_and_brackets_in_formulas(e, shown):
    assert re.sub(r"<(?!mfrac|msup).*?>", "", mathml(e)) == shown
