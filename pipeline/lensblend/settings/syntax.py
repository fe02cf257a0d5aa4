"""TOML as people type and paste it: slips with one meaning are forgiven, and the others get advice."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from lensblend.errors import InputError
from lensblend.io import limits

DASHES = "[\u2010-\u2015\u2212\ufe63\uff0d]"  # what typesetting makes of a minus

# TOML's four kinds of string, closed or not, and its comments.
_TEXT_OR_COMMENT = (
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|'{3}.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*'?|#[^\n]*'''
)
_SLIP = re.compile(
    rf"{_TEXT_OR_COMMENT}|(?P<space>[\xa0\u2000-\u200b\u202f\u3000])"
    r"|(?P<boolean>(?<![\w.-])(?:True|TRUE|False|FALSE)(?=[ \t]*(?:[#,}\n]|\Z)))",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{limits.MAX_NESTING}}}")
# Advice, by what a line that the parser refuses looks like.
_HINTS = {
    rf"(?:[=,\[]\s*|\d[eE]){DASHES}\s*[\d.]": "That is a typographic minus (−). Write a plain hyphen (-).",
    r"[“”‘’]": "Use straight quotes (\") and not a word processor's.",
    r'"[^"]*\\': "In a path, write / for each backslash.",
    r"±|\+/-": "Give the value without its error.",
    r"\d\s*[×x*]\s*10|\d[dD][+-]?\d+\s*([,}#]|$)": "Write a power of ten as in 3e-4.",
    r"=\s*[+-]?\d+,\d+(\.\d+|,\d)": "Write numbers with no thousands separators.",
    r"=\s*[+-]?\d+,\d+\s*([,}#]|$)": "Write decimals with a point.",
    r"=\s*[+-]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
    r"=\s*(#|$)": "Give a value, or remove the line.",
    r"=\s*([^\s\d\"'\[{+-]|[+-]?\d+[: ]\d)": "Put text in double quotes.",
    r"=\s*[+-]?[\d.]+\s*[^\W\deE]": "Give the number without its unit.",
}


def tidied(text: str, path: Path) -> str:
    """Check the limits, and mend unusual spaces and the case of true and false. Strings and comments are left alone.

    Args:
        text: A settings file.
        path: Its place, for messages.

    Returns:
        The text, with the same lines.
    """
    if len(text) > limits.MAX_SETTINGS_LENGTH:
        raise InputError(f"{path} passes the limit of {limits.MAX_SETTINGS_LENGTH:,} characters for settings.")
    text = re.sub(r"\A```\w*$|^```(?=\s*\Z)", "", text, flags=re.MULTILINE)  # pasted from a page of Markdown
    _check_nesting(text, path)
    return _SLIP.sub(_mended, text)


def _check_nesting(text: str, path: Path) -> None:
    """Raise an InputError if brackets or dotted keys go deeper than the limit, which the parser would not survive."""
    without_strings = re.sub(_TEXT_OR_COMMENT, lambda found: "\n" * found[0].count("\n"), text, flags=re.DOTALL)
    depth = 0
    for number, line in enumerate(without_strings.split("\n"), start=1):
        for bracket in re.findall(r"[][{}]", line):
            depth += 1 if bracket in "[{" else -1
            if depth > limits.MAX_NESTING:
                break
        if depth > limits.MAX_NESTING or _LONG_KEY.search(line):
            raise InputError(
                f"{path}, line {number}: these are not valid settings. Lists or tables are nested beyond the limit of "
                f"{limits.MAX_NESTING} levels."
            )


def _mended(slip: re.Match[str]) -> str:
    """What a match of `_SLIP` becomes: a plain space, a lower-case true or false, or the same string or comment."""
    if slip["space"]:
        return " "
    return slip[0].lower() if slip["boolean"] else slip[0]


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Parse TOML, or raise an InputError that quotes the line at fault in `path` and says how to mend it."""
    try:
        return tomllib.loads(text + "\n")
    except ValueError as error:  # besides TOMLDecodeError, Python's own refusal of a number with thousands of digits
        found = re.fullmatch(r"(?P<cause>.*) \(at line (?P<line>\d+), column \d+\)", str(error))
        if not found:
            cause = f"{path} is not valid TOML: {error}. Look for a quote or bracket that is not closed."
            raise InputError(cause) from None
    line = [*text.split("\n"), ""][int(found["line"]) - 1].strip()
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:1000])), "")
    message = f"{path}, line {found['line']}: not valid TOML ({found['cause']}): {line[:120]!r}. {hint}"
    raise InputError(message.rstrip())
