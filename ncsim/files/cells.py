"""Text split into rows of cells, and cells read as complex numbers."""

import csv
import re
import unicodedata

from ncsim.support import InputError

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_UNSIGNED = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_IMAGINARY = rf"(?:{_UNSIGNED}\*?)?[ij]"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}(?:[+-]{_IMAGINARY})?|[+-]?{_UNSIGNED}\*?[ij]", re.ASCII)
_MAX_CELL_LENGTH = 200
#: What follows the "#" of a spreadsheet's error value, in its many languages. That is no comment, but stands for data.
ERROR_VALUE = r"(?:N[AV]|YOK|HIÁNYZIK|\w/\w|[¡¿]?\w+(?:/0)?[!?])(?!\w)"
_COMMENT = re.compile(rf"(?:^|\s)(?:#(?!(?=[^a-z]{{2}}){ERROR_VALUE}|###+\s*[,;])|//|%).*")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)? ?\*?[ijIJ])")
_NUMERIC_LINE = re.compile(r"""[-+.,;|\s"'()*eEdDiIjJ]*\d[-+.,;|\s"'()*eEdDiIjJ\d]*""")
_BETWEEN_PARTS = re.compile(r"""\bre(?:al)?[ _]?\d*["']? *([,;|\t]) *["']?(?:re|im)""", re.IGNORECASE)


def parse_number(cell: str) -> complex | None:
    """Return the value of a cell such as ``1.5``, ``1,5``, ``1 - 2i`` or ``(1+2j)``, or None."""
    if len(cell) > _MAX_CELL_LENGTH:
        return None
    text = cell.lower()
    if text.startswith("(") and text.endswith(")") and "j" in text:
        text = text[1:-1]
    if " " in text:
        text = re.sub(r" *([-+*ij]) *", r"\1", text.strip())
    text = text.replace("+-", "-")
    if not _NUMBER.fullmatch(text):
        return None
    text = text.replace(",", ".").replace("d", "e").replace("*", "")
    return complex(text[:-1] + "j" if text.endswith("i") else text)


def plain(text: str) -> str:
    """Return the text with ordinary digits, spaces and minus signs, and without invisible marks."""
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\u200b\u200e\u200f\ufeff]", "", re.sub("[\u2010-\u2013\u2212]", "-", text))


def split_rows(text: str) -> list[Row]:
    """Return the rows that hold something, split at whichever separator the numbers use."""
    lines = [(n, _COMMENT.sub("", line).strip(" ")) for n, line in enumerate(plain(text).split("\n"), 1)]
    lines = [(number, _SPACED_SIGN.sub(r"\1", line)) for number, line in lines if line.strip(",;|\t\"' ")]
    separator = _separator([line for _, line in lines[:1000]])
    rows = []
    for number, line in lines:
        try:
            cells = line.split() if separator is None else _split(line, separator)
        except csv.Error as error:
            raise InputError(f"line {number} cannot be split into cells: {error}") from None
        cells = [cell.strip().strip("\"'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _separator(lines: list[str]) -> str | None:
    """Return the separator of the lines that hold numbers alone; None stands for white space."""
    numeric = [line for line in lines if _NUMERIC_LINE.fullmatch(line)]
    if not numeric and (header := _BETWEEN_PARTS.search("\n".join(lines[:20]))):
        return header[1]  # Every row has notes, which may hold any other separator.
    numeric = numeric or lines
    sample = "\n".join(numeric)
    for separator in ";|":
        if separator in sample:
            return separator
    if re.search(r"""[\d.ijIJ)"'] +["'(+-]*[\d.]""", sample):
        return None
    if re.search(r"[^,\s] *\t", sample):
        return "\t"
    # One column with decimal commas, as opposed to two columns of small whole numbers.
    one_column = all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line) for line in numeric)
    return ";" if one_column and re.search(r",\d{3}", sample) else ","
