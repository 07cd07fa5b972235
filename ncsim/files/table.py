"""A table of numbers in CSV or plain text, with whatever title, header and row numbers it has."""

import re
import warnings
from collections import Counter

import numpy as np

from ncsim.files.cells import ERROR_VALUE, Row, parse_number, split_rows
from ncsim.support import InputError

_WORD = re.compile(r"(?<![\d.])[^\W\d]")
MISSING = re.compile(rf"n/?a|#{ERROR_VALUE}|null|none", re.IGNORECASE)
_PART = re.compile(r"(?<![a-z])(?:(re|real|i)|(im|imag|imaginary|q))(?![a-z])")
INDEX_NAME = re.compile(r"index|idx|id|labels?|bits?|symbol|point|row|user|block|no\.?|unnamed: 0")


def parse_table(text: str) -> np.ndarray:
    """Return the ``[rows, columns]`` numbers in ``text``, or refuse it, naming the line."""
    if re.search(r"^# (type|ndims): ", text[:2000], re.MULTILINE):
        raise InputError("it is in Octave's text format: write it with save -v7")
    rows = _without_notes(split_rows(text))
    width = Counter(len(cells) for _, cells in rows[::-1]).most_common(1)[0][0] if rows else 0
    first = next((index for index, (_, cells) in enumerate(rows) if not _is_heading(cells, width)), None)
    if first is None:
        raise InputError("it holds no rows of numbers" if rows else "it is empty")
    body = rows[first:]
    table = np.array([_numbers(row, width) for row in body], np.complex128)
    check_decimal_marks(body)
    names = _column_names(rows[:first], width)

    if not names and counts_up(body[0][1], 2) and (table != table.round()).any():
        raise InputError(
            f"line {body[0][0]} could be column numbers or data: delete it, or write its numbers as 1.0"
        )
    numbered = width > 1 and counts_up([cells[0] for _, cells in body], 2 if names else 3)
    if numbered and not names:
        raise InputError(
            "the first column could be row numbers or data: delete it, name it in a header row, "
            "or write its numbers as 1.0"
        )
    if numbered and not _PART.search(names[0]):
        table, names = table[:, 1:], names[1:]
    for name in names:
        if not name or INDEX_NAME.fullmatch(name):
            raise InputError(
                f"the column {name!r} holds labels, not values: put the rows in order and delete that column"
            )
    return _join_parts(table, names)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop the columns that a header names and that hold notes, with a notice."""
    numeric = (any(parse_number(cell) is not None for cell in cells) for _, cells in rows)
    start = next((i for i, has in enumerate(numeric) if has and i and len(rows[i - 1][1]) > 1), 0)
    names, body = rows[start - 1][1] if start else [], [cells for _, cells in rows[start:]]
    if not names or any(parse_number(name) is not None for name in names) or max(map(len, body)) > len(names):
        return rows
    # Notes show two of three signs: they stand beside real and imaginary parts, hold no number, or hold words.
    paired = sum(bool(_PART.search(name.lower())) for name in names) > 1
    notes = []
    for column, name in enumerate(names):
        if not name or _PART.search(name.lower()) or INDEX_NAME.fullmatch(name.lower()):
            continue
        cells = [row[column] if column < len(row) else "" for row in body]
        filled = [cell for cell in cells if cell]
        no_numbers = all(parse_number(cell) is None for cell in filled)
        if paired + no_numbers + any(map(_is_text, filled)) >= 2:
            notes.append(column)
    if not notes or len(notes) == len(names):
        return rows
    warnings.warn(f"skipped the notes in the column {', '.join(repr(names[i]) for i in notes)}", stacklevel=2)
    kept = [
        (line, [cell for i, cell in enumerate(cells) if i not in notes]) for line, cells in rows[start - 1 :]
    ]
    return rows[: start - 1] + kept


def _is_text(cell: str) -> bool:
    return parse_number(cell) is None and bool(_WORD.search(cell)) and not MISSING.fullmatch(cell)


def _is_heading(cells: list[str], width: int) -> bool:
    """Return whether a leading row is a title or a header, as opposed to a damaged row of numbers."""
    if cells[:1] == [""] and counts_up(cells[1:], 1):
        return True
    others = [cell for cell in cells if cell and parse_number(cell) is None]
    if not any(map(_is_text, others)):
        return False
    numbers = sum(map(bool, cells)) - len(others)
    return numbers < len(others) or (len(cells) != width and numbers < width)


def _column_names(headings: list[Row], width: int) -> list[str]:
    """Return the cells of the last heading that is as wide as the table, in lower case."""
    for line, cells in reversed(headings):
        names = [cell.lower() for cell in cells]
        if len(names) == width:
            return names
        if len(names) > 1 and all(_PART.search(name) for name in names):
            raise InputError(f"line {line} names {len(names)} columns, but the rows have {width} values")
    return []


def counts_up(cells: list[str], min_length: int) -> bool:
    """Return whether the cells read 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(cells) >= min_length and any(
        all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1)
    )


def _numbers(row: Row, width: int) -> list[complex]:
    line, cells = row
    values = []
    for column, cell in enumerate(cells, 1):
        value = parse_number(cell)
        if value is None or value - value != 0:
            raise InputError(
                f"line {line}, column {column}: expected a finite number such as 0.5 or 1+2i, "
                f"got {repr(cell[:40]) if cell else 'an empty cell'}"
            )
        values.append(value)
    if len(cells) != width:
        raise InputError(f"line {line} has {len(cells)} values, but other lines have {width}")
    return values


def check_decimal_marks(body: list[Row]) -> None:
    """Refuse a table with both marks, since one of them may group thousands."""
    point, comma = (next((line for line, cells in body if mark in "".join(cells)), None) for mark in ".,")
    if point and comma:
        raise InputError(
            f"line {point} has a decimal point and line {comma} a decimal comma: use one of them throughout"
        )


def _join_parts(table: np.ndarray, names: list[str]) -> np.ndarray:
    """Join the columns that the header names as real and imaginary parts."""
    real: dict[str, int] = {}
    imaginary: dict[str, int] = {}
    for column, name in enumerate(names):
        if part := _PART.search(name):
            side, key = real if part[1] else imaginary, _PART.sub("", name)
            while key in side:
                key += "'"
            side[key] = column
    if not imaginary:
        return table[:, _numbered_order(names) or slice(None)]
    if real.keys() != imaginary.keys() or 2 * len(real) != len(names) or table.imag.any():
        raise InputError(
            f"the header {', '.join(names):.80} does not pair each real part with an imaginary part: "
            "name the columns re1, im1, re2, im2, ..., and fill them with real numbers"
        )
    keys = [list(real)[index] for index in _numbered_order(list(real))]
    return table[:, [real[key] for key in keys]] + 1j * table[:, [imaginary[key] for key in keys]]


def _numbered_order(names: list[str]) -> list[int]:
    """Return the order of names that differ in one number alone, such as t2, t1; else the order they have."""
    parts = [re.split(r"(\d{1,9})", name) for name in names]
    if any(len(part) != 3 or part[::2] != parts[0][::2] for part in parts):
        return list(range(len(names)))
    return sorted(range(len(names)), key=lambda column: int(parts[column][1]))
