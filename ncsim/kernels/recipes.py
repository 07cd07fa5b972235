"""From a demapper's name to its kernel. The layers, ``ncsim.arrays`` and compiling ahead all come here."""

import contextlib
import importlib
from collections.abc import Callable, Collection

import numpy as np

from ncsim.catalog import demappers as catalog
from ncsim.catalog.entry import Options
from ncsim.constellations.constellation import Constellation
from ncsim.constellations.pilots import pilot_qam_orders
from ncsim.kernels.model import signal_model
from ncsim.support import InputError

#: ``kernel(y, no, log_prior, indices, llr, log_posterior)``, as ``Detector`` has it. It checks nothing.
Kernel = Callable[..., tuple[np.ndarray, ...]]


def kernel_of(name: str, points: Constellation, correlation: np.ndarray, options: Options) -> Kernel:
    """Return the kernel that detects block by block. That takes a few small factorisations for each user."""
    options = catalog.check_demapper(name, points, correlation, options)
    model = signal_model(points, correlation, catalog.entry(name).splits_antennas)
    file = {"epak": "ep", "ep-track": "ep", "rwbs-sesd": "rwbs"}.get(name, name.replace("-", "_"))
    module = importlib.import_module(f"ncsim.kernels.{file}")  # Only now, since it loads Numba.
    damping = np.full(options["num_iter"], options["damping"]) if "damping" in options else None
    match name:
        case "ep" | "epak" | "ep-track":
            return module.detector(model, damping, options.get("num_exact_iter", options["num_iter"]))
        case "mmse-sia":
            return module.detector(model, damping)
        case "pilot-mmse" | "sesd" | "rwbs-sesd":
            return module.detector(model, pilot_qam_orders(points), **options)
        case "ep-list":
            whole = signal_model(points, correlation, catalog.entry("ep").splits_antennas)
            search, pocis = (options["list_size"], options["restart_rate"]), False
            with contextlib.suppress(InputError):
                pocis = bool(catalog.check_demapper("pocis", points, correlation, {}))
            return module.EPList(whole, model, damping, *search, pocis)
    return module.detector(model, **options)


def compile_detectors(names: Collection[str], precision: str) -> None:
    """Run those of the named demappers that are the paper's on one block. Their code is the same at any size."""
    dtype = np.float32 if precision == "single" else np.float64
    runs = [("ep", dtype), ("ep", np.float64)] * bool({"ep", "epak", "ep-list"} & set(names))
    for name, real in runs + [(name, dtype) for name in ("mmse-sia", "pocis") if name in names]:
        kernel = kernel_of(name, Constellation(np.eye(2)[None]), np.eye(1)[None] + 0j, {"num_iter": 1})
        kernel(np.ones((1, 2, 1), complex), np.ones(1, real), None, None, True, False)
