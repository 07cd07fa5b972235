"""Campaigns: experiments that resume, with intervals on every result, in one process or on a cluster.

Each public name loads on first use. Only a run that has frames to simulate loads TensorFlow.
"""

import importlib
from typing import Any

_HOME = {
    "Experiment": "describing.experiment",
    "Progress": "running.runner",
    "Results": "reporting.results",
    "Store": "reporting.store",
    "load_experiment": "describing.experiment_file",
    "load_experiments": "reporting.origins",
    "load_results": "reporting.results",
    "run": "running.runner",
}

__all__ = list(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
