"""Finds text that has one meaning to the parser, but may well have had another to its writer."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from episweep.model.tokens import Token

_PI = ("pi", "π")


def ambiguities(
    tokens: Sequence[Token], names: Collection[str], values: Mapping[str, float]
) -> Iterator[str]:
    """`names` are all the model's own, and `values` those of its parameters."""
    own_pi = [name for name in _PI if name in names and not abs(values.get(name, 0) - math.pi) < 0.002]
    calls: list[str] = []
    for before, token in zip([None, *tokens], tokens, strict=False):
        text = token.text
        if text == "(":
            calls.append(before.text if before else "")
        elif text == ")" and calls:
            calls.pop()
        elif token.kind == "number" and (found := re.fullmatch(r"(.*)([eE]\d+)", text)) and found[2] in names:
            yield (
                f"{text} is read as the number {float(text):g}, although {found[2]} is a name in the model. "
                f"For the product, write {found[1]}*{found[2]}."
            )
        elif text in own_pi and {"sin", "cos"} & set(calls):
            yield (
                f"Inside sin or cos, {text} is the model's own {text}, and not 3.14159. For that, "
                "rename yours."
            )
