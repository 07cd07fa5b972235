"""The kernels of the paper's detectors, compiled from their names alone, before TensorFlow has loaded."""

from collections.abc import Collection

import numpy as np

from ncsim.constellations.constellation import Constellation
from ncsim.fading.correlation import uncorrelated
from ncsim.kernels.model import signal_model


def compile_detectors(names: Collection[str], precision: str) -> None:
    """Run those of the named demappers that are known here on one block. Their code is the same at any size."""
    from ncsim.kernels import ep, mmse_sia, pocis

    model, damping = signal_model(Constellation(np.eye(2)[None]), uncorrelated(1, 1), False), np.ones(1)
    dtype = np.float32 if precision == "single" else np.float64
    runs = [(ep.detector(model, damping, 1), dtype)] * bool({"ep", "epak", "ep-list"} & set(names))
    runs += [(detector, np.float64) for detector, _ in runs]
    runs += [(mmse_sia.detector(model, damping), dtype)] * ("mmse-sia" in names)
    runs += [(pocis.detector(model, 1), dtype)] * ("pocis" in names)
    for detector, real in runs:
        detector(np.ones((1, 2, 1), complex), np.ones(1, real), None, None, True, False)
