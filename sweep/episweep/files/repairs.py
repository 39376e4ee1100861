"""What a word processor, a PDF or a habit makes of TOML: repaired where that is safe, and else explained."""

import re

from episweep.errors import Excerpt, InputError
from episweep.files.numbers import FULL_WIDTH

_OPENING, _CLOSING = "“”„‟″", "“”″"
_PIECES = re.compile(
    rf"""(?P<kept> \"\"\"(?s:\\.|[^\\])*?\"{{3,5}} | '''(?s:.*?)'{{3,5}}
                 | "(?:\\.|[^"\\\n])*" | '[^'\n]*' | \#.* )
       | [{_OPENING}]{{3}} (?P<lines>(?s:.*?)) ([{_CLOSING}"]{{3}}|\Z)
       | [{_OPENING}] (?P<quoted>[^{_CLOSING}"\n]*) [{_CLOSING}"]
       | [‘’‚] (?P<literal>[^‘’\n]*) [‘’]
       | (?P<key>[\w\u0300-\u036f-]+) (?P<assigns>(?=[^\S\n]*[=.\]]))?
       | (?P<other>[^\x00-\x7f])""",
    re.VERBOSE,
)
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060"))
_PLAIN = FULL_WIDTH | str.maketrans(dict.fromkeys("−–‒‐‑", "-") | dict.fromkeys("\u2028\u2029\x85", "\n"))
_DECIMALS = re.compile(r"\[\s*(?=[^\]]*\b0,\d)-?\d+,\d+(?:[,;] +-?\d+,\d+)+\s*\]")


def repaired(text: str) -> str:
    """With plain quotes, spaces and signs outside its strings, and quotes around keys such as β."""

    def repair(piece: re.Match[str]) -> str:
        if piece["lines"] is not None:
            return f'"""{piece["lines"]}"""'
        if (words := piece["quoted"] or piece["literal"]) is not None:
            return f'"{words}"'
        if piece["other"]:
            return " " if (plain := piece[0].translate(_PLAIN)).isspace() and plain != "\n" else plain
        word = piece["key"].translate(FULL_WIDTH) if piece["key"] else piece[0]
        return f'"{word}"' if piece["assigns"] is not None and not word.isascii() else word

    return _PIECES.sub(repair, re.sub("[\v\f]", " ", text).translate(_INVISIBLE))


def check_lists(text: str) -> None:
    """[0,5, 0,7] is valid TOML, but is not meant as four numbers."""
    bare = _PIECES.sub(lambda piece: re.sub(".", " ", piece[0]) if piece["kept"] else piece[0], text)
    if found := _DECIMALS.search(bare):
        number, start = (
            bare.count("\n", 0, found.start()),
            found.start() - bare.rfind("\n", 0, found.start()) - 1,
        )
        excerpt = Excerpt(text.split("\n")[number], number, start, start + len(found[0]))
        raise InputError("decimals take a point", f"write {_with_points(found[0])}", excerpt=excerpt)


def remedy(line: str, column: int, fault: str) -> str:
    """For a line that TOML refuses."""
    if any(word in fault for word in ("overwrite", "twice", "Duplicate")):
        return "give each name once"
    if re.search(r"\\[A-Za-z]{2}", line) and not re.match(r"\s*(model|file|vary)\s*=", line):
        return "write no LaTeX: gamma or γ for \\gamma, and a/b for \\frac{a}{b}"
    if "\\" in line[max(0, column - 2) : column + 1] or "hex value" in fault:
        return "write a path with / between its parts, or within single quotes"
    key, _, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if found := re.fullmatch(r"([\d.,·]+) *[×x·*] *10\^?(-?\d+)", value):
        return f"write {key} = {_with_points(found[1])}e{found[2]}"
    if re.search(r"\d[,·]\d", value) and not re.search("[\"']", value):
        return f"decimals take a point: write {key} = {_with_points(value)}"
    if re.search(r"(?<![\d.])\.\d|\d\.(?!\d)", value) and not re.search(r"[\"'*/^]", value):
        whole = re.sub(r"(?<![\d.])\.(?=\d)", "0.", re.sub(r"(?<=\d)\.(?!\d)", ".0", value))
        return f"a point needs a digit on each side: write {key} = {whole}"
    if value and not re.search(r"[\"'\[\]{}]", value):
        return f'text and formulas need quotes: write {key} = "{value}"'
    return 'text and formulas need quotes, as in mu = "1/70"; numbers look like 0.5 or 1e-3'


def _with_points(text: str) -> str:
    return re.sub(r"(?<=\d)[,·](?=\d)", ".", text).replace(";", ",")
