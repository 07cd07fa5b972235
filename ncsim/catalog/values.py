"""Lists and ranges, as people type them in flags and experiment files."""

import ast
import math
import numbers
import re
import warnings
from typing import Any

import numpy as np

from ncsim.support import InputError

MAX_LIST_LENGTH = 1000
MAX_TEXT_LENGTH = 20_000


class Dotted(float):
    """A number typed like ``10.000``, which is ten thousand in much of the world, and so cannot serve as a count."""


def split_list(text: str) -> list[str]:
    """Split at the commas and semicolons that are outside brackets."""
    if len(text) > MAX_TEXT_LENGTH:
        raise InputError(f"a value of {len(text)} characters is past the limit of {MAX_TEXT_LENGTH}")
    items, depth, start = [], 0, 0
    for position, char in enumerate(text):
        depth += (char in "([") - (char in ")]")
        if char in ",;" and depth == 0:
            items.append(text[start:position])
            start = position + 1
    if depth:
        raise InputError(f"the brackets in {text!r} do not match")
    return [item.strip() for item in (*items, text[start:]) if item.strip()]


def literal(text: str) -> Any:
    """Return the number, truth value or list that ``text`` spells, or else the text itself."""
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        try:
            return kind(text.replace("−", "-"))
        except ValueError:
            pass
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
    if isinstance(value, list | tuple) and all(isinstance(item, int | float | str) for item in value):
        return list(value)
    return value if value is None or isinstance(value, str) else text


def marked(text: str) -> Any:
    """As :func:`literal`, for what may be a count."""
    return Dotted(text) if re.fullmatch(r"\s*\+?[1-9]\d{0,2}\.\d{3}\s*", text) else literal(text)


def as_list(value: Any) -> list[Any]:
    """Return the items of a sequence, of one value, or of text such as ``"1,2,4:2:10"``.

    Text with a semicolon between numbers takes its commas as decimal marks: ``"0,5; 1,5"``.
    """
    if isinstance(value, str):
        if ";" in value and not set(value) & set("(["):
            value = value.replace(",", ".")
        items = []
        for word in split_list(value):
            if len(spaced := word.split()) > 1 and all(isinstance(literal(x), int | float) for x in spaced):
                raise InputError(
                    f"{word!r} is no list: write {','.join(spaced)}, or a range as start:step:stop"
                )
            parts = [marked(part) for part in word.split(":")]
            is_range = len(parts) > 1 and isinstance(parts[0], numbers.Real)
            items += _range(word, parts) if is_range else [marked(word)]
    elif isinstance(value, np.ndarray | np.generic):
        items = np.atleast_1d(value).tolist()
    elif isinstance(value, list | tuple | range):
        items = [
            item.item() if isinstance(item, np.generic) else item for item in value[: MAX_LIST_LENGTH + 1]
        ]
    else:
        items = [value]
    if not 0 < len(items) <= MAX_LIST_LENGTH:
        raise InputError(f"a list takes from 1 to {MAX_LIST_LENGTH} values")
    return items


def _range(text: str, parts: list[Any]) -> list[Any]:
    if len(parts) > 3 or not all(isinstance(part, int | float) and abs(part) < 1e18 for part in parts):
        raise InputError(f"{text!r} is no range: write start:step:stop, such as -2:0.5:8")
    start, step, stop = parts if len(parts) == 3 else (parts[0], 1, parts[1])
    count, swapped = _count(start, step, stop), _count(start, stop, step) if len(parts) == 3 else 0
    hint = f". For steps of {stop:g} up to {step:g}, write {start:g}:{stop:g}:{step:g}" * (swapped > 1)
    if not count:
        raise InputError(f"the range {text} never reaches its end: the order is start:step:stop{hint}")
    if count > MAX_LIST_LENGTH:
        raise InputError(f"the range {text} is past the limit of {MAX_LIST_LENGTH} values")
    values = [round(start + index * step, 12) for index in range(count)]
    read = (
        f"the order is start:step:stop, so the range {text} gives only {', '.join(f'{x:g}' for x in values)}"
    )
    # Python's order, start:stop:step, reads as a few long steps that seldom end at the third number.
    if swapped >= 2 * count and (count == 1 or not math.isclose(values[-1], stop, abs_tol=1e-9)):
        raise InputError(f"{read}{hint}; for those points alone, list them")
    if swapped >= 3 * count:
        warnings.warn(read + hint, stacklevel=2)
    return [*map(Dotted, values)] if Dotted in map(type, parts) else values


def _count(start: float, step: float, stop: float) -> int:
    return math.floor(min(max((stop - start) / step + 1e-9, -1), 1e18)) + 1 if step else 0


def spell(value: Any) -> str:
    """Return ``value`` as it would be typed; :func:`literal` reads it back."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spell, value))}]"
    return str(value)
