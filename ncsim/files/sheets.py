"""The layout of someone else's table: its title, the names of its columns, and its rows."""

import csv
import itertools
import re
from collections.abc import Callable

from ncsim.files.cells import Row, parse_number
from ncsim.support import InputError

AFF3CT_HEADER = re.compile(r"^[ \t]*#(.*\|\s*BER\s*\|.*)", re.MULTILINE)
_COMMENT = re.compile(r"#(?![A-Z#])|%|//")  # A spreadsheet's #N/A is none.
_UNIT = re.compile(r"\W*(?:db|lin(?:ear)?)?\W*", re.I)


def read_sheet(text: str, is_axis: Callable[[str], object]) -> tuple[str, list[str], list[str], list[Row]]:
    """Return the title, the columns' names, what a row above the header calls each column, and the rows of numbers."""
    separator, whole = ("|", _aff3ct_rows(text)) if AFF3CT_HEADER.search(text) else _rows(text)
    ends = [max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for _, cells in whole]
    rows = [(line, cells[:end]) for (line, cells), end in zip(whole, ends, strict=True) if end]
    head, names, body = _parts(rows, is_axis)
    widths = {line: len(cells) for line, cells in whole}
    # Spaces cannot show which cell is empty. Other separators may be left off the end of some rows.
    telling = (min if separator == " " else max)(body, key=lambda row: widths[row[0]])
    wrong = [row for row in body if len(row[1]) > len(names)] + [telling] * (widths[telling[0]] < len(names))
    if wrong:
        raise InputError(
            f"line {wrong[0][0]} has {len(wrong[0][1])} cells, and the header {len(names)}: name each column once, "
            "quote a name that holds a separator, write nan for a gap, and put semicolons between decimal commas"
        )
    if [cells[0].lower() for _, cells in body].count("total") == 1:
        raise InputError("its row of totals is no point of a curve: delete it")
    titles = [cells for _, cells in rows[:head]]
    above, rates = titles[-1] if titles else [], [name for name in names if name and not is_axis(name)]
    if _is_digitised(names) and titles:
        line = rows[head - 1][0]
        unquoted = text.split("\n")[line - 1].strip(separator).split(2 * separator)  # Names may hold commas.
        if any(above[1::2]) and 2 * len(unquoted) != len(names):
            raise InputError(f"line {line} does not name each pair of columns: put a name above each X")
        above = [name.strip() for name in (unquoted if any(above[1::2]) else above[::2]) for _ in "XY"]
    elif len(set(rates)) < len(rates) and sum(map(bool, above)) > 1:
        above = filled_on(above + [""] * len(names))
    else:
        above = []
    return " ".join(itertools.chain(*titles)), names, above + [""] * len(names), body


def filled_on(cells: list[str]) -> list[str]:
    """Return the cells with each name repeated over the empty ones after it, as merged cells are meant."""
    return list(itertools.accumulate(cells, lambda last, cell: cell or last, initial=""))[1:]


def _is_digitised(names: list[str]) -> bool:
    return {name.lower() for name in names} == {"x", "y"}


def _parts(rows: list[Row], is_axis: Callable[[str], object]) -> tuple[int, list[str], list[Row]]:
    """Return how many rows lie above the header, the columns' names, and the rows of numbers."""
    counts = [sum(parse_number(cell) is not None for cell in cells) for _, cells in rows]
    first = int(len(rows) > 1 and _is_digitised(rows[1][1]))  # Its names may be numbers.
    numeric = (
        i for i in range(first, len(rows)) if counts[i] > 1 and not is_axis(next(filter(None, rows[i][1])))
    )
    if (start := next(numeric, None)) is None:
        raise InputError("it has no row with an SNR and a rate" if rows else "it is empty")
    units = [i for i in range(1, start) if all(map(_UNIT.fullmatch, rows[i][1]))]
    heads = (i for i in reversed(range(start)) if i not in units and any(map(is_axis, rows[i][1])))
    head = next((i for i in heads if rows[i][1][1:]), None)
    while head is None and start and len(rows[start - 1][1]) >= len(rows[start][1]):
        # A row as wide as the table is its header, or if it holds a number, a damaged part of it.
        head, start = (None, start - 1) if counts[start - 1] or start - 1 in units else (start - 1, start)
    # Rows without a number before and after the table hold units and remarks.
    filled = [i for i in range(start if head is None else head + 1, len(rows)) if counts[i]]
    if not (body := [row for row in rows[filled[0] : filled[-1] + 1] if not _COMMENT.match(row[1][0])]):
        raise InputError("it has no row with an SNR and a rate")
    if head is None:
        return start, [""] * max(len(cells) for _, cells in body), body
    below = rows[head + 1][1] if head + 1 in units else []
    scales = {i: f" ({unit})" for i, unit in enumerate(below) if re.search("%|lin", unit, re.I)}
    return head, [name + scales.get(i, "") for i, name in enumerate(rows[head][1])], body


def _rows(text: str) -> tuple[str, list[Row]]:
    """Split at the separator that gives the most numbers and the fewest other cells. A header may be a comment."""
    lines, tables = text.split("\n"), {}
    start = next((i for i, line in enumerate(lines) if re.match(r"\s*[-+.\d\"]", line)), 0)
    lines[:start] = [re.sub(r"^\s*(?:#+|%+|//)\s*(?![-+.\d\s#%])", "", line) for line in lines[:start]]
    for separator in ";\t|, ":
        # Between spaces, a unit stays with its name, and pgfplots puts braces for quotes.
        spaced = (re.sub(r" (?=[(\[]|dB\b)", "", " ".join(line.split())) for line in lines)
        braces = re.compile(rf'(?<![^{separator}])\{{([^{{}}"]*)\}}(?![^{separator}])')
        quoted = (braces.sub(r'"\1"', line) for line in (spaced if separator == " " else lines))
        reader = csv.reader(quoted, delimiter=separator, skipinitialspace=True)
        tables[separator] = [
            (reader.line_num, [" ".join(cell.split()) for cell in cells]) for cells in reader
        ]

    def score(table: tuple[str, list[Row]]) -> float:
        rows = itertools.islice((cells for _, cells in table[1] if any(cells)), 200)
        counts = [[parse_number(cell) is not None for cell in cells if cell] for cells in rows]
        return sum(sum(row) - 0.5 * (len(row) - sum(row)) for row in counts if sum(row) > 1)

    return max(tables.items(), key=score)


def _aff3ct_rows(text: str) -> list[Row]:
    lines = [(number, AFF3CT_HEADER.sub(r"\1", line)) for number, line in enumerate(text.split("\n"), 1)]
    table = [(number, line) for number, line in lines if "|" in line and not re.match(r"\s*#|.*=|\./", line)]
    return [(number, [cell.strip() for cell in re.split(r"\|+", line)]) for number, line in table]
