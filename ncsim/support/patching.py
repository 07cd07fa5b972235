"""Changing another library's object for the length of a call, where it has no argument for that."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def replaced(owner: object, **attributes: object) -> Iterator[None]:
    """Give ``owner`` these values meanwhile. It must have each already, so a renamed one is an error."""
    kept = {name: vars(owner)[name] for name in attributes}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        vars(owner).update(kept)
