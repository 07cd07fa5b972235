"""Checks of shapes, for NumPy's arrays and TensorFlow's tensors alike. A size in a graph may be ``None``."""

import warnings
from collections.abc import Sequence
from typing import Any

from ncsim.support.checks import InputError

Sizes = Sequence[int | None]


def require_shape(name: str, tensor: Any, **axes: int) -> None:
    """Refuse ``tensor`` unless its last axes have these sizes."""
    if getattr(tensor.shape, "rank", 0) is None:
        return
    shape = list(tensor.shape)
    pairs = zip(reversed(shape), reversed(axes.values()), strict=False)
    if len(shape) < len(axes) or any(given not in (None, size) for given, size in pairs):
        wanted = ", ".join(f"{axis}={size}" for axis, size in axes.items())
        raise InputError(f"{name} must have shape [..., {wanted}], got {shape}")


def require_broadcast(name: str, given: Sizes, blocks: Sizes) -> None:
    """Refuse leading axes that do not broadcast to those of the blocks."""
    if not fits((given := [*given])[::-1], (blocks := [*blocks])[::-1]):
        raise InputError(f"{name} must be given once, or once for each of the {blocks} blocks, got {given}")


def fits(given: Sizes, wanted: Sizes) -> bool:
    """Return whether ``given`` may broadcast to the first axes of ``wanted``."""
    pairs = zip(given, wanted, strict=False)
    return len(given) <= len(wanted) and all(a in (1, None, b) or b is None for a, b in pairs)


def may_go_first(no: Sizes, blocks: Sizes) -> bool:
    """Return whether ``no`` fits the first axes, as Sionna has it. Warn if it fits the last too, as NumPy has it."""
    first = 0 < len(no) < len(blocks) and set(no) != {1} and fits(no, blocks)
    if first and fits(no[::-1], blocks[::-1]):
        warnings.warn(
            f"no has the shape {[*no]} for {[*blocks]} blocks. If both fit, it goes along the last of those axes, "
            "where Sionna would take the first: give it every axis, as in no[:, None] or no[None, :]",
            stacklevel=3,
        )
    return first
