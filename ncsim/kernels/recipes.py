"""From a demapper's name to its kernel. The layers, ``ncsim.arrays`` and compiling ahead all come here."""

import importlib
from collections.abc import Callable, Collection

import numpy as np

from ncsim.catalog import demappers as catalog
from ncsim.catalog.entry import Options
from ncsim.constellations.constellation import Constellation
from ncsim.constellations.pilots import pilot_qam_orders
from ncsim.kernels.model import SignalModel, signal_model
from ncsim.support import InputError

#: ``kernel(y, no, log_prior, indices, llr, log_posterior)``, as ``Detector`` has it. It checks nothing.
Kernel = Callable[..., tuple[np.ndarray, ...]]


def kernel_of(
    name: str,
    constellation: Constellation,
    correlation: np.ndarray,
    options: Options,
    model: SignalModel | None = None,
) -> Kernel:
    """Return the kernel that detects block by block, at the cost of a few small factorisations for each user.

    Options that are left out take their defaults. A layer may pass the ``model`` that it has already.
    """
    options = catalog.check_demapper(name, constellation, correlation, options)
    model = model or signal_model(constellation, correlation, catalog.entry(name).splits_antennas)
    file = {"epak": "ep", "ep-track": "ep", "rwbs-sesd": "rwbs"}.get(name, name.replace("-", "_"))
    module = importlib.import_module(f"ncsim.kernels.{file}")  # Only now, since it loads Numba.
    damping = np.full(options["num_iter"], options["damping"]) if "damping" in options else None
    match name:
        case "ep" | "epak" | "ep-track":
            return module.detector(model, damping, options.get("num_exact_iter", options["num_iter"]))
        case "mmse-sia":
            return module.detector(model, damping)
        case "pilot-mmse" | "sesd" | "rwbs-sesd":
            return module.detector(model, pilot_qam_orders(constellation), **options)
        case "ep-list":
            try:
                with_pocis = bool(catalog.check_demapper("pocis", constellation, correlation, {}))
            except InputError:
                with_pocis = False
            whole = signal_model(constellation, correlation, catalog.entry("ep").splits_antennas)
            return module.EPList(
                whole, model, damping, options["list_size"], options["restart_rate"], with_pocis
            )
    return module.detector(model, **options)


def compile_detectors(names: Collection[str], precision: str) -> None:
    """Run those of the named demappers that are the paper's on one block. Their code is the same at any size."""
    dtype, like_ep = (
        np.float32 if precision == "single" else np.float64,
        {"ep", "epak", "ep-list"} & set(names),
    )
    runs = [("ep", dtype), ("ep", np.float64)] * bool(like_ep)
    for name, real in runs + [(name, dtype) for name in ("mmse-sia", "pocis") if name in names]:
        kernel = kernel_of(name, Constellation(np.eye(2)[None]), np.ones((1, 1, 1)), {"num_iter": 1})
        kernel(np.ones((1, 2, 1), complex), np.ones(1, real), None, None, True, False)
