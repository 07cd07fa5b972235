"""The link: its two sides, the checks of its parts, reuse, and recorded blocks. The last two load no TensorFlow."""

import importlib
from typing import Any

from ncsim.support.loading import import_keras


def __getattr__(name: str) -> Any:
    if name not in ("Link", "Frames"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_keras()
    return getattr(importlib.import_module("ncsim.link.chain"), name)
