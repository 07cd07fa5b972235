"""Blocks of reStructuredText, the language of the docstrings. Blank lines go between the blocks of a page."""

import re
import textwrap
from collections.abc import Iterable, Sequence


def heading(text: str, level: int = 1) -> str:
    """Return a heading, of level 1 to 3."""
    return f"{text}\n{'=-~'[level - 1] * len(text)}"


def nested(head: str, blocks: Iterable[str]) -> str:
    """Return a directive or a field, with the blocks as its content."""
    return "\n\n".join([head, *(textwrap.indent(block, "   ") for block in blocks if block)])


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table whose cells are one line each."""
    lines = ["* - " + "\n  - ".join(row) for row in (header, *rows)]
    return nested(".. list-table::\n   :header-rows: 1", ["\n".join(lines)])


def escaped(text: str) -> str:
    """Return plain text, so that none of it counts as markup."""
    return re.sub(r"([\\*`|_])", r"\\\1", text)
