"""The link: its two sides, the checks of its parts, reuse, and recorded blocks. The last two load no TensorFlow."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name not in ("Link", "Frames"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("ncsim.link.chain"), name)
