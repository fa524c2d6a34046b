"""Text files of numbers as people save them: compressed, in any Unicode encoding, or from a spreadsheet."""

import codecs
import io
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from qbhpc.io.reading import Unreadable

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LONGEST_LINE = 1 << 20
_TYPOGRAPHY = str.maketrans({"−": "-", '"': " ", "\ufeff": " ", "\x1a": " "})
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)


def open_text(source: Path | bytes) -> tuple[IO[str], bool]:
    """The decoded file or contents, and whether it is plain: neither compressed nor in a wide encoding."""

    def opened(module: str | None) -> Any:
        if isinstance(source, Path):
            return (import_module(module).open if module else open)(source, "rb")
        return import_module(module).open(io.BytesIO(source), "rb") if module else io.BytesIO(source)

    with opened(None) as file:
        start = file.read(6)
    module = next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)
    with opened(module) as file:
        start = file.read(4)
    unmarked = "utf-16-le" if start[1:2] == b"\0" else "utf-16-be" if start[:1] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), unmarked)
    # Numbers are ASCII in every code page, so what cannot be decoded is in a comment or is refused later.
    text = io.TextIOWrapper(opened(module), encoding, errors="replace")
    return text, module is None and encoding.startswith("utf-8")


def numbered_lines(file: IO[str]) -> Iterator[tuple[int, str]]:
    """The lines that are not empty, without a spreadsheet's quotes and padding."""
    for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise Unreadable(f"line {number} is over {_LONGEST_LINE:,} characters long.")
        if not line.isascii() or '"' in line or "\x1a" in line:
            line = line.translate(_TYPOGRAPHY)
        if line := line.strip().rstrip(",; \t"):
            yield number, line


def separator_of(line: str) -> str | None:
    """What stands between the whole numbers of a line; None for white space."""
    return next((mark for mark in ";," if mark in line), None)


def parse_number(word: str, line: int) -> float:
    word = word.strip()
    if not _NUMBER.fullmatch(word):
        remedy = " Write numbers with a decimal point and no commas." if "," in word else ""
        raise Unreadable(f"line {line} has {word[:40]!r} where a number belongs.{remedy}")
    return float(word.lower().replace("d", "e"))


def parse_whole_number(word: str, line: int) -> int:
    word = word.strip()
    if word.isascii() and word.isdigit() and len(word) < 40:
        return int(word)
    value = parse_number(word, line)
    # 1.000 may be a thousand, and a spreadsheet's 1.23457E+11 has lost digits.
    digits = sum(character.isdigit() for character in re.split("[eEdD]", word)[0])
    if not (value.is_integer() and 0 <= value < min(2**53, 10**digits)) or re.fullmatch(r"\d{1,3}\.\d{3}", word):
        raise Unreadable(f"line {line} has {word[:40]!r} where a size or an index belongs. Write it in plain digits.")
    return int(value)
