"""A file's named arrays, known by shape before they are read, and the choice of one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ncsim.support.checks import InputError, suggestion

MAX_VALUES = 2**24
MAX_VARIABLES = 1000


@dataclass(frozen=True)
class Variable:
    """An array in a file. ``read`` is None when it holds no plain numbers, and ``holds`` then says what."""

    shape: tuple[int, ...] = ()
    read: Callable[[], np.ndarray] | None = None
    holds: str = "numbers"

    def load(self) -> np.ndarray:
        """Return the values, or refuse them from their declared type and shape alone."""
        if self.read is None:
            raise InputError(f"it holds {self.holds}: save a plain array of numbers")
        if min(self.shape, default=1) < 1:
            raise InputError(f"the array is empty: its shape is {list(self.shape)}")
        if math.prod(self.shape) > MAX_VALUES:
            raise InputError(f"the shape {list(self.shape)} is past the limit of {MAX_VALUES} values")
        return self.read()


@dataclass(frozen=True)
class Role:
    """What an array is wanted for: the prefix of its command-line flags, and its customary names."""

    prefix: str
    names: tuple[str, ...]

    def option(self, name: str, value: str) -> str:
        """Return an option as both Python and the command line spell it."""
        return f'{name}="{value}" (--{self.prefix}{name} {value})'


def check_count(num_variables: int) -> None:
    """Refuse a file with too many variables."""
    if num_variables > MAX_VARIABLES:
        raise InputError(f"it has more than the limit of {MAX_VARIABLES} variables: save the array alone")


def choose(variables: Mapping[str, Variable], wanted: str | None, role: Role) -> Variable:
    """Return the variable called ``wanted``, else the only array, else the one with a customary name."""
    if not variables:
        raise InputError("it holds no arrays")
    listing = ", ".join(
        f"{name} {list(item.shape)}" if item.read else f"{name} ({item.holds})"
        for name, item in list(variables.items())[:20]
    )
    if wanted is not None:
        if "" in variables:
            raise InputError(f"its one array has no name: leave out {role.option('variable', wanted)}")
        names = [name for name in variables if name == wanted] or [
            name for name in variables if name.lower() == str(wanted).lower()
        ]
        if len(names) != 1:
            raise InputError(
                f"there is no variable {wanted!r}; it has {listing}.{suggestion(str(wanted), variables)}"
            )
        return variables[names[0]]
    if len(variables) == 1:
        return next(iter(variables.values()))
    arrays = [name for name, item in variables.items() if item.read and math.prod(item.shape) > 1]
    if not arrays:
        raise InputError(f"it holds no plain array of numbers, only {listing}")
    names = [name for name in variables if name.lower() in role.names] or arrays
    if len(names) > 1:
        raise InputError(
            f"it holds several arrays: {listing}. Choose one, as in {role.option('variable', names[0])}"
        )
    return variables[names[0]]
