"""Other people's curves: a table of SNRs and rates as a spreadsheet, a plot digitiser or AFF3CT saves it."""

import csv
import functools
import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ncsim.files.cells import Row, parse_number, plain
from ncsim.files.sheets import AFF3CT_HEADER, filled_on, read_sheet
from ncsim.files.table import INDEX_NAME, MISSING, check_decimal_marks, counts_up
from ncsim.files.text import decode
from ncsim.support import InputError, notices
from ncsim.support.disk import PathLike, as_path, read_bytes

MAX_BYTES, MAX_CURVES = 2**22, 64
_WORDS = {
    "ber": "ber|bit[ _-]error[ _-]rates?",
    "bler": "bler|fer|(?-i:PER)|^per$|(?:frame|block|packet)[ _-]error[ _-]rates?",
    "ser": "ser|symbol[ _-]error[ _-]rates?",
    "gmi": "(?<!bit)(?<!wise)(?<!bit.)(?<!wise.)gmi",
    "bit_gmi": "bit(?:wise)?[ _-]?gmi",
    "goodput": "goodput",
}
# A word also ends where the case changes, as in simBLER, serEst, BERsim and BERTheory.
_START = "(?-i:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"
_END = "(?-i:(?![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z]?[a-z]))"
_METRICS = {name: re.compile(f"{_START}(?:{words}){_END}", re.I) for name, words in _WORDS.items()}
_ENDS = (
    "lo|low|lower|hi|high|up|upper|lb|ub|min|max|ci|conf|confidence|interval|std|stderr|sd|var|err|errors?"
)
_SPREAD = re.compile(rf"(?:9[059]\W*)?{_START}(?:{_ENDS}){_END}(?:[\W_]*9[059])?", re.I)
_GAP = re.compile(rf"[-—.?]*|-?nan|<na>|n\.a\.|missing|{MISSING.pattern}", re.I)
_AXES = {
    "ebno_db": re.compile(r"(?<![a-z])e\W*_?b\W*n\W*_?[0o]", re.I),
    "snr_db": re.compile(r"(?<![a-z])(?:snr|e\W*_?s\W*n\W*_?[0o])", re.I),
    "any": re.compile(r"^\W*(?:x\d*\W*(?:db)?|db)\W*$", re.I),
}
_SHOWN = {"ebno_db": "Eb/N0", "snr_db": "SNR"}
_LABELS = ["label", "curve", "legend", "name", "scheme", "demapper", "detector", "method"]
_LABELS += ["receiver", "decoder", "algorithm"]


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
        curves, notes = _curves(text, path.stem, axis, spellings)
    except (InputError, csv.Error) as error:
        raise InputError(f"cannot draw {path}: {error}") from None
    if not 0 < len(curves) <= MAX_CURVES:
        raise InputError(
            f"cannot draw {path}: it holds {len(curves)} curves, and a plot takes 1 to {MAX_CURVES}"
        )
    for note in notes:
        notices.warn(f"{path}: {note}")
    return curves


def _curves(
    text: str, stem: str, axis: str, spellings: Collection[str]
) -> tuple[list[ForeignCurve], list[str]]:
    """Return the curves, and what the user should be told of the columns."""
    kind = functools.partial(_kind, axis=axis, spellings=spellings)
    title, names, above, body = read_sheet(text, kind)
    usual = next((found[0] for found in map(_metrics, (title, stem)) if len(found) == 1), None)
    aff3ct, ours = bool(AFF3CT_HEADER.search(text)), {"demapper", "label", "ber_low", "ser_low"} <= set(names)
    if aff3ct and (named := re.search(r"^(?:title=|Curve name:\n)(.+)", text, re.MULTILINE)):
        stem = named[1].strip()

    kinds, notes, shown = [kind(name) for name in names], [], _SHOWN.get(axis, axis)
    cells = [[_cell(row, i) for row in body] for i in range(len(names))]
    if not any(kinds) and any(names):
        # A data frame's row numbers have no name. Its axis is then the column that names no rate.
        if names[0] or counts_up(cells[0], 1) or len({bool(_metrics(name)) for name in names[1:]}) > 1:
            raise InputError(
                f"no column is named {shown}: the header has {', '.join(names):.80}. Rename one, or set --axis"
            )
        notes.append(f"the first column has no name, and is taken as {shown}")
    kinds = kinds if any(kinds) else ["any", *kinds[1:]]
    others = [i for i, k in enumerate(kinds) if not k]
    for i in others:
        names[i] = f"{above[i]} {names[i] * (names[i].lower() != 'y')}".strip() or names[i]
    for name, is_axis in zip(names, kinds, strict=True):
        if re.search(r"\blin(ear)?\b" if is_axis else r"(?<![\d ]) *%", name, re.I):
            raise InputError(f"the column {name!r} is scaled: give SNRs in dB, and error rates from 0 to 1")
    tags = _name_columns(names, cells, others)
    if aff3ct or ours:
        columns = [i for i in others if names[i] in ("BER", "FER") or f"{names[i]}_low" in names]
    else:
        columns, skipped = _rate_columns(names, cells, [i for i in others if i not in tags])
        notes += [f"skipped the column {', '.join(which)}, which {why}" for why, which in skipped.items()]
    curves, labelled = [], dict[str, list[Row]]()
    for row, *words in zip(body, *(filled_on(cells[i]) for i in tags), strict=True):
        labelled.setdefault(", ".join(filter(None, words)), []).append(row)
    pairs = _pairs(names, kinds, columns, axis)
    for (y, x), (name, rows) in itertools.product(pairs.items(), labelled.items()):
        stated = names[y] if ours else next(iter(_metrics(names[y])), None)
        metric = stated or next(iter(_metrics(name)), usual)
        words = [name if stated else _name_of_curve(name, metric)]
        words += [] if ours else [_name_of_curve(names[y], metric)]
        if len(points := _points(rows, x, y)):
            curves.append(ForeignCurve(", ".join(filter(None, words)) or stem, metric, *points.T))
    return curves, notes


def _kind(name: str, axis: str, spellings: Collection[str]) -> str | None:
    """Return the axis that a column's name stands for, "any" for one such as X, and ``None`` for other columns."""
    if re.sub(r"[ -]", "_", re.sub(r"\s*[(\[].*", "", name.lower())) in spellings:
        return axis
    return None if _metrics(name) else next((key for key, words in _AXES.items() if words.search(name)), None)


def _name_of_curve(column: str, metric: str | None) -> str:
    """Return what a column's name says besides its metric: "EP" for "BER (EP)", "BER of EP" and "ber_EP"."""
    rest = " ".join((_METRICS[metric].sub("", column) if metric in _METRICS else column).split())
    rest = rest.replace("()", "").strip(" _:,-")
    return re.sub(r"^(?:\((.*)\)|of (.*)|y|rate|value)$", r"\1\2", rest, flags=re.I)


def _metrics(text: str) -> list[str]:
    return [name for name, pattern in _METRICS.items() if pattern.search(text)]


def _cell(row: Row, column: int) -> str:
    return row[1][column] if column < len(row[1]) else ""


def _name_columns(names: list[str], cells: list[list[str]], columns: list[int]) -> list[int]:
    """Return the columns that name each row's curve: one such as "label", and text that tells rows at one SNR apart."""
    axes = [i for i in range(len(names)) if i not in columns]

    def distinct(chosen: list[int]) -> int:
        return len(set(zip(*(filled_on(cells[i]) for i in (*axes, *chosen)), strict=True)))

    known = [i for label in _LABELS for i in columns if names[i].lower() == label]
    text = [i for i in columns if parse_number(cells[i][0]) is None and not _GAP.fullmatch(cells[i][0])]
    # Numbers that never repeat are the rates of a curve that is called "Receiver" or the like.
    tags = [
        i for i in known if i in text or len(set(cells[i])) < len(cells[i]) or distinct([i]) > distinct([])
    ][:1]
    for i in text:
        tags += [i] * (distinct([*tags, i]) > distinct(tags))
    return tags


def _rate_columns(
    names: list[str], cells: list[list[str]], columns: list[int]
) -> tuple[list[int], dict[str, list[str]]]:
    """Return those of the columns that hold curves, and by reason the names of those that are skipped."""
    filled = [i for i in columns if not all(map(_GAP.fullmatch, cells[i]))]
    named, bare = any(_metrics(names[i]) for i in filled), [_letters(names[i]) for i in columns]
    kept, skipped = list[int](), dict[str, list[str]]()
    for i in columns:
        index, spread = INDEX_NAME.fullmatch(names[i].lower()), _letters(_SPREAD.sub("", names[i]))
        if (index and counts_up(cells[i], 1)) or not (names[i] or (i and i in filled)):
            continue  # It holds the numbers of the rows, or nothing.
        if i not in filled:
            why = "is empty"
            kept += [i] * (names.count(names[i - 1]) > 1)  # It still parts its own X from the next one.
        elif _SPREAD.search(names[i]) and (spread in bare if spread else kept):
            why = "reads as a rate's interval: rename it if it is a curve"
        elif _metrics(names[i]) or (
            not named and not index and any(re.match(r"[-+.,]?\d", c) for c in cells[i])
        ):
            kept.append(i)
            continue
        else:
            why = "names no rate such as BER"
        skipped.setdefault(why, []).append(repr(names[i]))
    return kept, skipped


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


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
    used = [row for row in used if not _GAP.fullmatch(row[1][1])]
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
