"""What is known of a built-in part before it is loaded."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ncsim.support import InputError, checks

MAX_ITERATIONS = 1000

Options = Mapping[str, Any]

iterations = partial(checks.integer, low=1, high=MAX_ITERATIONS)


@dataclass(frozen=True)
class Option:
    """A part's own argument: its default, and ``check(name, value)``, which returns the clean value.

    A default of ``None`` leaves the value to the part.
    """

    default: Any
    check: Callable[[str, Any], Any]

    def clean(self, name: str, value: Any) -> Any:
        """Return the checked value."""
        return None if value is None is self.default else self.check(name, value)


@dataclass(frozen=True)
class Entry:
    """A built-in part. Each kind of part adds what it needs.

    Attributes:
        class_name: its name in the ``ncsim`` namespace.
        label: its name in plots and messages.
        options: its own arguments.
        fixed: the arguments that its name stands for.
        revision: given what a curve stores, returns how many corrections of this part have changed it.
    """

    class_name: str
    label: str
    options: Mapping[str, Option] = field(default_factory=dict)
    fixed: Options = field(default_factory=dict, kw_only=True)
    revision: Callable[[Options], int] = field(default=lambda settings: 0, kw_only=True)

    def clean(self, name: str, given: Options) -> dict[str, Any]:
        """Return all the options, checked, defaults included."""
        for key in given:
            if key not in self.options:
                raise InputError(
                    f"{name} has no option {key!r}; it has {', '.join(self.options) or 'none'}."
                    f"{checks.suggestion(key, self.options)}"
                )
        return {
            key: option.clean(key, given.get(key, option.default)) for key, option in self.options.items()
        }
