"""Plain text, typeset for the page, for matplotlib and for LaTeX.

The report writes all its text once, as the terminal shows it: "t_E = 24.1 +3.0/-2.2". The functions here give the
paper's symbols their subscripts, and escape all else, so that a model's name can hold anything.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from markupsafe import Markup, escape

_SUBSCRIPTS = "s|b|ap|i|0,par|0|E,N|E,E|E|rel|eff|max|S,0|S|L|B|I|dwarf|east|north|chance|remnant|lens"
# A letter or a colour in brackets, then its subscript. A file's name, such as "a_0.fits", is left alone.
_SYMBOL = re.compile(rf"(?<![\w.\\-])(\(\w−\w\)|Δθ|[^\W\d_])_({_SUBSCRIPTS})\b(?!\.\w)")
_TWO_ERRORS = re.compile(r" \+([\d.]+)/-([\d.]+)")
_CODE = re.compile(r"`([^`]+)`")
_MINUS_SIGN = re.compile(r"(?<![^\s(])-(?=\d)")

_LATEX_TEXT = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "–": "--",
    "\u00a0": "~",
    "—": "---",
    "“": "``",
    "”": "''",
    "‘": "`",
    "’": "'",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
_LATEX_MATH = {
    "<": "<",
    ">": ">",
    "|": "|",
    "−": "-",
    "±": r"\pm",
    "×": r"\times",
    "≤": r"\leq",
    "≥": r"\geq",
    "°": r"^\circ",
    "′": "'",
    "″": "''",
    "☉": r"_\odot",
    "†": r"^\dagger",
    "‡": r"^\ddagger",
    "²": "^2",
    "³": "^3",
    "₀": "_0",
    "µ": r"\mu",
    "ο": "o",
    "ς": r"\varsigma",
    "λ": r"\lambda",  # which Unicode spells "lamda"
    "Λ": r"\Lambda",
    # LaTeX has no command for a Greek capital that looks like a Latin one.
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
}
_LATEX_IDIOMS = {r"$\theta$*": r"$\theta_*$", r"M$_\odot$": r"$M_\odot$", r"$\chi$$^2$": r"$\chi^2$"}
_LATEX_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True))


def to_html(text: str) -> Markup:
    """Escaped, with subscripts, true minus signs, and an upper error above its lower one."""
    html = str(escape(text))
    html = _SYMBOL.sub(r"<i>\1</i><sub>\2</sub>", html)
    html = _CODE.sub(r"<code>\1</code>", html)
    html = _TWO_ERRORS.sub(r'<span class="errors"><span>+\1</span><span>−\2</span></span>', html)
    return Markup(_MINUS_SIGN.sub("−", html))


def to_mathtext(text: str) -> str:
    """For matplotlib, which takes what lies between dollar signs for mathematics."""

    def literal(part: str) -> str:
        return "".join(letter if letter.isprintable() else " " for letter in part).replace("$", r"\$")

    return _with_math_symbols(text, literal)


def to_latex(text: str) -> str:
    """For LaTeX's text mode. The result is ASCII, and needs no package."""
    latex = _with_math_symbols(text, lambda part: "".join(map(_latex_letter, part)))
    for plain, typeset in _LATEX_IDIOMS.items():
        latex = latex.replace(plain, typeset)
    return latex


def number_to_latex(text: str) -> str:
    """A value with its errors, a limit or a range, as `numbers` prints them, for LaTeX's text mode."""
    if not any(letter.isdigit() for letter in text):
        return to_latex(text)
    digits = text.rstrip("†‡")
    math = _TWO_ERRORS.sub(r"^{+\1}_{-\2}", digits)
    math = math.replace("±", r"\pm").replace("%", r"\%").replace(" to ", "$ to $")
    marks = "".join("{}" + _LATEX_MATH[mark] for mark in text[len(digits) :])
    return f"${math}{marks}$"


def _with_math_symbols(text: str, literal: Callable[[str], str]) -> str:
    """The text with each symbol in TeX's mathematics, and the parts between them passed through `literal`."""
    typeset = ""
    position = 0
    for match in _SYMBOL.finditer(text):
        letters, subscript = match.groups()
        maths = [letter if letter.isascii() else _latex_math(letter) for letter in letters]
        if None in maths:
            continue
        typeset += literal(text[position : match.start()])
        typeset += rf"${''.join(filter(None, maths))}_{{\mathrm{{{subscript}}}}}$"
        position = match.end()
    return typeset + literal(text[position:])


def _latex_math(letter: str) -> str | None:
    """The command for a Greek letter or a sign, in TeX's mathematics. None for any other character."""
    if letter in _LATEX_MATH:
        return _LATEX_MATH[letter]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", unicodedata.name(letter, ""))
    if greek is None or not "Α" <= letter <= "ω":
        return None
    case, name = greek.groups()
    return "\\" + (name.lower() if case == "SMALL" else name.capitalize())


def _latex_letter(letter: str) -> str:
    """One character for LaTeX's text mode. One that plain LaTeX cannot set is given by its number in Unicode."""
    if letter in _LATEX_TEXT:
        return _LATEX_TEXT[letter]
    if math := _latex_math(letter):
        return f"${math}$"
    if not letter.isprintable():
        return " "
    if letter.isascii():
        return letter
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(accents) == 1 and accents[0] in _LATEX_ACCENTS:
        return rf"\{_LATEX_ACCENTS[accents[0]]}{{{base}}}"
    return f"[U+{ord(letter):04X}]"
