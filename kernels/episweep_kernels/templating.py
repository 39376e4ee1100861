"""Fills the templates that kernels are written in."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.py.jinja").render(values)


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(sorted(Path(__file__).parent.glob("*/templates"))),
        undefined=jinja2.StrictUndefined,
        line_statement_prefix="%%",
        keep_trailing_newline=True,
        optimized=False,  # It would cost more than the few renderings save.
    )
