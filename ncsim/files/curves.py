"""Other people's curves: a table of SNRs and rates as a spreadsheet, a plot digitiser or AFF3CT saves it."""

import csv
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ncsim.files.cells import Row, parse_number, plain
from ncsim.files.table import INDEX_NAME, MISSING, check_decimal_marks
from ncsim.files.text import decode
from ncsim.support import InputError
from ncsim.support.disk import PathLike, as_path, read_bytes

MAX_BYTES, MAX_CURVES = 2**22, 64
_WORDS = {
    "ber": "ber|bit[ _-]error[ _-]rates?",
    "bler": "bler|fer|(?-i:PER)|^per$|(?:frame|block|packet)[ _-]error[ _-]rates?",
    "ser": "ser|symbol[ _-]error[ _-]rates?",
    "gmi": "(?<!bit.)(?<!wise.)gmi",
    "bit_gmi": "bit(?:wise)?[ _-]gmi",
    "goodput": "goodput",
}
_METRICS = {name: re.compile(rf"(?<![a-z])(?:{words})(?![a-z])", re.I) for name, words in _WORDS.items()}
_AXES = {
    "ebno_db": re.compile(r"(?<![a-z])e\W*_?b\W*n\W*_?[0o]", re.I),
    "snr_db": re.compile(r"(?<![a-z])(?:snr|e\W*_?s\W*n\W*_?[0o])", re.I),
    "any": re.compile(r"^\W*(?:x\d*\W*(?:db)?|db)\W*$", re.I),
}
_COMMENT = re.compile(r"#(?![A-Z#])|%|//")  # A spreadsheet's #N/A is none.
_SHOWN = {"ebno_db": "Eb/N0", "snr_db": "SNR"}
_LABELS = ("label", "curve", "legend", "name", "scheme", "demapper", "detector", "method")
_AFF3CT_HEADER = re.compile(r"^[ \t]*#(.*\|\s*BER\s*\|.*)", re.MULTILINE)


class ForeignCurve(NamedTuple):
    """One curve, by rising x. ``metric`` is ``None`` if the file does not say what it has measured."""

    label: str
    metric: str | None
    x: np.ndarray
    y: np.ndarray


def load_curves(path: PathLike, axis: str, spellings: Collection[str] = ()) -> list[ForeignCurve]:
    """Return a file's curves over ``axis``: "snr_db", "ebno_db", or a setting that has these ``spellings``."""
    path = as_path(path)
    uncoloured = re.sub(rb"\x1b\[[\d;]*m", b"", read_bytes(path, MAX_BYTES))  # AFF3CT colours its tables.
    text = plain(decode(uncoloured, str(path)))
    try:
        curves = _curves(text, path.stem, axis, spellings)
    except (InputError, csv.Error) as error:
        raise InputError(f"cannot draw {path}: {error}") from None
    if not 0 < len(curves) <= MAX_CURVES:
        raise InputError(
            f"cannot draw {path}: it holds {len(curves)} curves, and a plot takes 1 to {MAX_CURVES}"
        )
    return curves


def _curves(text: str, stem: str, axis: str, spellings: Collection[str]) -> list[ForeignCurve]:
    kind = functools.partial(_kind, axis=axis, spellings=spellings)
    aff3ct = bool(_AFF3CT_HEADER.search(text))
    titles, names, body = _parts(_aff3ct_rows(text) if aff3ct else _rows(text), kind)
    title = " ".join(itertools.chain(*titles))
    usual = next((found[0] for found in map(_metrics, (title, stem)) if len(found) == 1), None)
    if aff3ct and (named := re.search(r"^(?:title=|Curve name:\n)(.+)", text, re.MULTILINE)):
        stem = named[1].strip()

    kinds, lower = [kind(name) for name in names], [name.lower() for name in names]
    if not any(kinds) and names[0]:
        raise InputError(
            f"no column is named {_SHOWN.get(axis, axis)}: the header has {', '.join(names):.80}"
        )
    for name, is_axis in zip(names, kinds, strict=True):
        if re.search(r"\blin(ear)?\b" if is_axis else r"(?<![\d ]) *%", name, re.I):
            raise InputError(f"the column {name!r} is scaled: give SNRs in dB, and error rates from 0 to 1")
    kinds = kinds if any(kinds) else ["any", *kinds[1:]]
    tag = next((lower.index(name) for name in _LABELS if name in lower), None)
    columns = _rate_columns(names, body, [i for i, k in enumerate(kinds) if not k and i != tag], aff3ct)
    # A plot digitiser names each pair of columns, X and Y, in a row of its own.
    above = dict(enumerate(titles[-1])) if titles and set(lower) == {"x", "y"} else {}
    curves, labelled = [], dict[str, list[Row]]()
    for row in body:
        labelled.setdefault(_cell(row, tag), []).append(row)
    for y, x in _pairs(names, kinds, columns, axis).items():
        metric = next(iter(_metrics(names[y])), lower[y] if f"{lower[y]}_low" in lower else usual)
        own = above.get(x) or _name_of_curve(names[y], metric)
        for name, rows in labelled.items():
            if len(points := _points(rows, x, y)):
                curves.append(ForeignCurve(", ".join(filter(None, (name, own))) or stem, metric, *points.T))
    return curves


def _parts(
    rows: list[Row], kind: Callable[[str], str | None]
) -> tuple[list[list[str]], list[str], list[Row]]:
    """Return the cells of the rows above the header, the columns' names, and the rows of numbers."""
    counts = [sum(parse_number(cell) is not None for cell in cells) for _, cells in rows]
    numeric = (
        i for i, (_, cells) in enumerate(rows) if counts[i] > 1 and not kind(next(filter(None, cells)))
    )
    if (start := next(numeric, None)) is None:
        raise InputError("it has no row with an SNR and a rate" if rows else "it is empty")
    head = next((i for i in reversed(range(start)) if any(map(kind, rows[i][1])) and rows[i][1][1:]), None)
    while head is None and start and len(rows[start - 1][1]) >= len(rows[start][1]):
        # A row as wide as the table is its header, or if it holds a number, a damaged part of it.
        head, start = (None, start - 1) if counts[start - 1] else (start - 1, start)
    # Rows without a number before and after the table hold units and remarks.
    filled = [i for i in range(start if head is None else head + 1, len(rows)) if counts[i]]
    body = [row for row in rows[filled[0] : filled[-1] + 1] if not _COMMENT.match(row[1][0])]
    names = [""] * max((len(cells) for _, cells in body), default=1) if head is None else rows[head][1]
    for line, cells in body:
        if len(cells) > len(names):
            raise InputError(
                f"line {line} has {len(cells)} cells, and the header {len(names)}: name each column once, and "
                "put semicolons between numbers that have decimal commas"
            )
    return [cells for _, cells in rows[: start if head is None else head]], names, body


def _kind(name: str, axis: str, spellings: Collection[str]) -> str | None:
    """Return the axis that a column's name stands for, "any" for one such as X, and ``None`` for other columns."""
    if re.sub(r"[ -]", "_", re.sub(r"\s*[(\[].*", "", name.lower())) in spellings:
        return axis
    return None if _metrics(name) else next((key for key, words in _AXES.items() if words.search(name)), None)


def _name_of_curve(column: str, metric: str | None) -> str:
    """Return what a column's name says besides its metric: "EP" for "BER (EP)", "BER of EP" and "ber_EP"."""
    rest = (_METRICS[metric].sub("", column) if metric in _METRICS else column).strip(" _:,-")
    return re.sub(r"^(?:\((.*)\)|of (.*)|y|rate)$", r"\1\2", rest, flags=re.I)


def _metrics(text: str) -> list[str]:
    return [name for name, pattern in _METRICS.items() if pattern.search(text)]


def _cell(row: Row, column: int | None) -> str:
    return row[1][column] if column is not None and column < len(row[1]) else ""


def _rows(text: str) -> list[Row]:
    """Split at the separator that gives the most numbers and the fewest other cells. A header may be a comment."""
    lines, tables = text.split("\n"), []
    start = next((i for i, line in enumerate(lines) if re.match(r"\s*[-+.\d\"]", line)), 0)
    lines[:start] = [re.sub(r"^\s*(?:#+|%+|//)\s*(?![-+.\d\s#%])", "", line) for line in lines[:start]]
    for separator in ";\t|, ":
        # Between spaces, a unit stays with its name.
        spaced = (re.sub(r"\s+([(\[])", r"\1", " ".join(line.split())) for line in lines)
        reader = csv.reader(spaced if separator == " " else lines, delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, [" ".join(cell.split()) for cell in cells]) for cells in reader]
        ends = [max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for _, cells in rows]
        tables.append([(line, cells[:end]) for (line, cells), end in zip(rows, ends, strict=True) if end])

    def score(rows: list[Row]) -> float:
        counts = [[parse_number(cell) is not None for cell in cells if cell] for _, cells in rows[:200]]
        return sum(sum(row) - 0.5 * (len(row) - sum(row)) for row in counts if sum(row) > 1)

    return max(tables, key=score)


def _aff3ct_rows(text: str) -> list[Row]:
    lines = [(number, _AFF3CT_HEADER.sub(r"\1", line)) for number, line in enumerate(text.split("\n"), 1)]
    table = [(number, line) for number, line in lines if "|" in line and not re.match(r"\s*#|.*=|\./", line)]
    return [(number, [cell.strip() for cell in re.split(r"\|+", line)]) for number, line in table]


def _rate_columns(names: list[str], body: list[Row], columns: list[int], aff3ct: bool) -> list[int]:
    """Return those of the columns that hold curves, and say which others hold something."""
    if aff3ct or "ber_low" in names:
        return [i for i in columns if names[i] in ("BER", "FER") or f"{names[i]}_low" in names]
    cells = {i: [cell for row in body if (cell := _cell(row, i))] for i in columns}
    filled = [i for i in columns if cells[i] and not INDEX_NAME.fullmatch(names[i].lower())]
    filled = [i for i in filled if i or names[0]]  # Else it holds the row numbers of a data frame.
    named = [i for i in filled if _metrics(names[i])]
    kept = named or [i for i in filled if any(re.match(r"[-+.,]?\d", cell) for cell in cells[i])]
    if skipped := [repr(names[i]) for i in filled if i not in kept]:
        warnings.warn(
            f"skipped the column {', '.join(skipped)}, which names no rate such as BER", stacklevel=2
        )
    return kept


def _pairs(names: list[str], kinds: list[str | None], columns: list[int], axis: str) -> dict[int, int]:
    """Return the column of SNRs for each column of rates. Each run of SNR columns serves the rates after it."""
    order = sorted([*columns, *(i for i, kind in enumerate(kinds) if kind)])
    runs = [list(run) for _, run in itertools.groupby(order, lambda i: bool(kinds[i]))]
    xs, ys = (runs[start::2] for start in ((0, 1) if kinds[order[0]] else (1, 0)))
    if len(xs) != len(ys) and ys:  # A run at the end has no partner of its own.
        longer = max(xs, ys, key=len)
        longer[-2:] = [longer[-2] + longer[-1]]
    pairs: dict[int, int] = {}
    for candidates, rates in zip(xs, ys, strict=False):
        fitting = [i for i in candidates if kinds[i] == axis] or [i for i in candidates if kinds[i] == "any"]
        if len(fitting) > 1:
            raise InputError(
                f"both {names[fitting[0]]!r} and {names[fitting[1]]!r} read as the axis: rename one"
            )
        if not fitting:
            has = str(kinds[candidates[0]])
            raise InputError(
                f"it gives {_SHOWN[has]}, and the plot has {_SHOWN.get(axis, axis)}: take the axis {has[:-3]}"
            )
        pairs |= dict.fromkeys(rates, fitting[0])
    return pairs


def _points(rows: list[Row], x: int, y: int) -> np.ndarray:
    """Return the ``[x, y]`` of the rows that have a rate."""
    used = [(row[0], [re.sub(r"\s*dB$", "", _cell(row, x)), _cell(row, y)]) for row in rows]
    used = [
        row for row in used if row[1][1].lower() not in ("", "-", "nan") and not MISSING.fullmatch(row[1][1])
    ]
    check_decimal_marks(used)
    points: dict[float, float] = {}
    for line, cells in used:
        values = [parse_number(cell) for cell in cells]
        for column, cell, value in zip((x, y), cells, values, strict=True):
            if value is None or value.imag or not np.isfinite(value):
                got = repr(cell[:40]) if cell else "an empty cell"
                raise InputError(f"line {line}, column {column + 1}: expected a number, got {got}")
        at, rate = np.real(values)  # type: ignore[arg-type]
        if points.setdefault(at, rate) != rate:
            raise InputError(
                f"line {line} gives a second rate at {at:g}: put each curve in a column of its own, or name "
                "the curves in a column with the header label"
            )
    return np.array(sorted(points.items()))
