"""A study's report: one HTML file that needs no other, and no network."""

import base64
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from episweep.engine.results import versions
from episweep.engine.storage import replacing
from episweep.errors import InputError
from episweep.model.names import pretty
from episweep.models import Model
from episweep.report.markup import Html
from episweep.report.profile import analysis, initial_values, reproduction, statement
from episweep.report.tables import Finding

_MOST_STATES = 40  # Listing the equilibria of a larger model could take longer than the study.
_MOST_FOR_R0 = 200


@dataclass
class Section:
    """What is said of one sweep."""

    name: str
    model: Model
    design: str
    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    rankings: list[Finding] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)


def write_report(path: Path, study: Path, text: str, command: str, sections: Sequence[Section]) -> None:
    """`text` is that of the study, and `command` runs it again."""
    files = {section.name: section.model.to_toml() for section in sections}
    models = {files[section.name]: section.model for section in sections}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        optimized=False,
    )
    environment.filters |= {
        "pretty": pretty,
        "embedded": lambda file: base64.b64encode(file.read_bytes()).decode(),
    }
    page = environment.get_template("report.html.jinja").render(
        study=study,
        text=text,
        command=command,
        sections=sections,
        numbers={name: list(models).index(file) + 1 for name, file in files.items()},
        models=[(model, file, list(_paragraphs(model))) for file, model in models.items()],
        versions=json.loads(versions()),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, "utf-8")


def _paragraphs(model: Model) -> Iterator[str]:
    write = Html(model)
    yield from statement(model, write)
    yield from initial_values(model, write)
    try:
        if len(model.states) <= _MOST_STATES:
            yield from analysis(model, write)
        elif model.groups and len(model.states) <= _MOST_FOR_R0:
            yield write.heading("Basic reproduction number")
            yield from reproduction(model, write)
        else:
            yield write.words("For R0 and the equilibria of a model this large, use `episweep show`.")
    except InputError as error:
        yield write.words(f"{error}.")
