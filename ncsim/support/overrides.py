"""The one test of whether the user's code stands in place of ncsim's."""

import inspect

# ncsim's layers and their members as they were defined, by identity: a decorator copies names and modules.
_OURS: dict[int, object] = {}


def note_class(cls: type) -> bool:
    """Return whether ncsim has defined this new class, and if so remember it."""
    if ours := cls.__module__.startswith("ncsim."):
        _OURS.update({id(each): each for each in (cls, *vars(cls).values())})
    return ours


def overrides(part: object, *names: str) -> bool:
    """Return whether the user has overridden one of these members of a layer or its class; with no names, anything."""
    if names:
        return any(id(_member(part, name)) not in _OURS for name in names)
    cls = part if isinstance(part, type) else type(part)
    if id(cls) not in _OURS or vars(part).get("_hidden"):
        return True
    members = (member for base in cls.__mro__ if id(base) in _OURS for member in vars(base).values())
    return any(callable(member) and id(member) not in _OURS for member in members)


def _member(part: object, name: str) -> object:
    found = inspect.getattr_static(part, name)
    while (
        getattr(found, "stands_for", True) is None
    ):  # A class without a constructor gets one that passes on.
        found = found.__wrapped__
    return found
