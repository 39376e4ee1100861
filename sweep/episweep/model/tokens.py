"""Splits model text into tokens, and the tokens into statements."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from episweep.errors import Excerpt, InputError
from episweep.model.names import canonical

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    rf"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)
       | (?P<power>⁻?[{_SUPERSCRIPTS}]+)
       | (?P<name>[^\W\d]([^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*)
       | (?P<operator>\*\*|[-+*/^(),='\\])
       | (?P<other>\S)""",
    re.VERBOSE,
)
# One character for one, so that columns stay put.
_LOOK_ALIKES = str.maketrans(
    {
        alike: plain
        for plain, alikes in {
            "-": "−–—‐‑",
            "*": "·⋅∙×∗",
            "/": "÷∕⁄",
            "'": "′’",
            "^": "ˆ",
            "Δ": "∆",
            " ": "\u200b\ufeff",
        }.items()
        for alike in alikes
    }
)
_INFIX = {"+", "-", "*", "/", "^", "=", ","}


@dataclass(frozen=True)
class Token:
    kind: Literal["number", "name", "operator"]
    text: str
    excerpt: Excerpt

    def error(self, cause: str, remedy: str = "") -> InputError:
        return InputError(cause, remedy, excerpt=self.excerpt)


def tokenise(text: str) -> list[Token]:
    return [token for line in _lines(text) for token in line if token.text != "\\"]


def statements(text: str) -> list[list[Token]]:
    """A line goes on in the next inside brackets, after a backslash, or with an operator at the break."""
    found: list[list[Token]] = []
    brackets: list[Token] = []
    unfinished = False
    for line in filter(None, _lines(text)):
        if not (found and (unfinished or brackets or line[0].text in _INFIX)):
            found.append([])
        for token in line:
            if token.text == "(":
                brackets.append(token)
            elif token.text == ")" and brackets:
                brackets.pop()
            if token.text != "\\":
                found[-1].append(token)
        unfinished = line[-1].text in (*_INFIX, "\\")
        if line[-1].text == "," and not brackets:  # as papers end an equation
            found[-1].pop()
            unfinished = False
    if brackets:
        raise unclosed(brackets[0])
    return [statement for statement in found if statement]


def unclosed(bracket: Token) -> InputError:
    return bracket.error("this bracket is never closed", "add its ')'")


def _lines(text: str) -> Iterator[list[Token]]:
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n")):
        tokens: list[Token] = []
        for found in _TOKEN.finditer(line.partition("#")[0].translate(_LOOK_ALIKES)):
            tokens += _tokens(found, Excerpt(line, number, *found.span()))
        yield tokens


def _tokens(found: re.Match[str], excerpt: Excerpt) -> list[Token]:
    text = canonical(found[0]).translate(_LOOK_ALIKES)
    if found["number"]:
        return [Token("number", text, excerpt)]
    if found["power"]:
        return [Token("operator", "^", excerpt), Token("number", text, excerpt)]
    if found["name"] and text.isidentifier():
        return [Token("name", text, excerpt)]
    if found["operator"]:
        return [Token("operator", "^" if text == "**" else text, excerpt)]
    remedy = "use round brackets" if text in "[]{}" else "write with numbers, names and + - * / ^ ( )"
    described = unicodedata.name(found[0][0], "control character").lower()
    raise InputError(f"unexpected {found[0]!r} ({described})", remedy, excerpt=excerpt)
