"""The error for bad input, the size limits, and the argument checks that all modules share."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

MAX_USERS, MAX_DETECTED = 1024, 16
#: Of all users' points, and of all their correlations: 256 MiB each.
MAX_ENTRIES = 2**24
MAX_COHERENCE_TIME = 32
MAX_ANTENNAS = 256
MAX_BITS = 14
MAX_POINTS = 2**MAX_BITS
MAX_SEED = 2**63 - 1


class InputError(ValueError):
    """Input that ncsim refuses. The message names the cause and, where there is one, the mend."""

    # Tells TensorFlow's AutoGraph that it may raise this type again, and not a StagingError in its place.
    __init__ = Exception.__init__


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` as an int, or refuse it unless it is a whole number in ``[low, high]``."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        wanted = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be an integer {wanted}, got {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a float, or refuse it unless it is finite and in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    if not low <= float(value) <= high:
        wanted = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {wanted}, got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool, or refuse it unless it is one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the closest known word, or "" if none is close."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Return ``value``, or refuse it unless it is one of ``known``."""
    words = list(known)
    if not isinstance(value, str) or value not in words:
        raise InputError(
            f"unknown {name} {value!r}: choose from {', '.join(words)}.{suggestion(str(value), words)}"
        )
    return value


def array(value: Any) -> np.ndarray:
    """Return ``value`` as an array, with no copy or rounding, or refuse what is no array of numbers."""
    with contextlib.suppress(TypeError, ValueError):
        if (found := np.asarray(value)).dtype.kind in "biufc":
            return found
    raise InputError(f"expected a number or a rectangular array of numbers, got {value!r:.80}")


def complex_array(name: str, value: Any) -> np.ndarray:
    """Return a complex128 copy of ``value``, or refuse it unless it holds finite numbers alone."""
    try:
        array = np.array(value, dtype=np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name} holds NaN or infinity, first at index {where}")
    return array
