"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from matplotlib import pyplot

import episweep as es
from episweep.command import main
from episweep.model.files import bundled_models
from reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name)
def test_python_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "(?:toml|csv)"):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text, "utf-8")
    code = "\n".join(blocks(page, "python"))
    exec(code, {})
    pyplot.close("all")
    promised = re.findall(r"^print\(.*  # (.*?)…?$", code, re.MULTILINE)
    printed = capsys.readouterr().out.splitlines()
    assert [line[: len(start)] for line, start in zip(printed, promised, strict=True)] == promised
    if page.name == "tutorial.md":
        assert all(
            (tmp_path / name).exists() for name in re.findall(r"\(tutorial/(.*?)\)", page.read_text("utf-8"))
        )
        assert main(blocks(page, "sh")[0].split()[1:]) == 0
        assert (quoted := re.findall(r"^> (.+)", page.read_text("utf-8"), re.MULTILINE))
        assert all(line in (tmp_path / "results/question/report.html").read_text("utf-8") for line in quoted)


def test_the_example_model(tmp_path):
    (tmp_path / "seirs.toml").write_text(blocks(ROOT / "docs/writing-models.md", "toml")[0])
    model = es.load_model(tmp_path / "seirs.toml", "distancing")
    assert model.initial["S"] == 950
    assert float(es.simulate(model, None, ["R0"])["R0"]) == pytest.approx(0.15 / 0.2)


def test_the_example_with_groups(tmp_path):
    (tmp_path / "m.toml").write_text(blocks(ROOT / "docs/groups.md", "toml")[0])
    r0 = es.simulate(es.load_model(tmp_path / "m.toml"), None, ["R0"])["R0"]
    assert r0 == pytest.approx(0.15 * (8 + 13**0.5), rel=1e-4)


def test_the_example_with_events(tmp_path):
    (tmp_path / "m.toml").write_text(blocks(ROOT / "docs/events.md", "toml")[0])
    run = es.simulate(es.load_model(tmp_path / "m.toml"), [0, 200], ["campaign_time", "campaign_count"])
    assert [run["campaign_time"], run["campaign_count"]] == [92, 4]


def test_the_example_study(tmp_path):
    (tmp_path / "study.toml").write_text(blocks(ROOT / "docs/studies.md", "toml")[0])
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    assert (tmp_path / "indices.indices.csv").exists()


MODELS_PAGE = (ROOT / "docs/models.md").read_text("utf-8")
ROWS = re.findall(
    r"^\| `(\w+)/(\w+)` \| (.*?) \|.*?\| (.*?) \|", MODELS_PAGE.replace("\\*", "_endemic"), re.MULTILINE
)


@pytest.mark.parametrize("name", bundled_models())
def test_each_bundled_model_is_shown_as_it_is(name):
    model, section = es.load_model(name), MODELS_PAGE.split(f"### `{name}`")[1].split("\n#")[0]
    assert f"```text\n{model.equations}```" in section
    assert re.findall(r"`(\w+)`", section.split("Scenarios:")[1].split("```")[0]) == list(model.scenarios)


def test_every_row_of_computed_values_is_checked():
    assert len(ROWS) == MODELS_PAGE.count("\n| `") >= 10


@pytest.mark.parametrize(("name", "scenario", "quantity", "figures"), ROWS)
def test_the_computed_values_beside_the_printed_ones(name, scenario, quantity, figures):
    model = es.load_model(name, scenario)
    if found := re.fullmatch(r"elasticities of (\w+) by (.*)", quantity):
        values = es.elasticities(model, [found[1]], parameters=found[2].split(", "))[found[1]].values
    elif quantity.startswith("critical"):
        values = [es.threshold(model, quantity.split()[1])]
    else:
        outputs = quantity.split(", ")
        values = es.simulate(model, None, outputs)[outputs].to_dataarray().values
    for value, figure in zip(values, figures.split(", "), strict=True):
        assert round(float(value), len(figure.partition(".")[2])) == float(figure)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]
