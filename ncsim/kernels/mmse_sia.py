"""The kernel of MMSE-SIA."""

import numpy as np

from ncsim.kernels.detector import (
    Detector,
    Inputs,
    Outputs,
    Tables,
    prior_of,
    project,
    user_of,
    write_outputs,
)
from ncsim.kernels.messages import send, signal_covariance, start
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import maximum, splat
from ncsim.kernels.simd.linalg import set_identity
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score


def detector(model: SignalModel, damping: np.ndarray) -> Detector:
    """Return MMSE-SIA with one iteration for each entry of ``damping``."""
    return Detector(model, _mmse_sia, damping)


@kernel
def _mmse_sia(tables: Tables, inputs: Inputs, outputs: Outputs, damping: np.ndarray) -> None:
    y, no = complex_view(inputs.y), real_view(inputs.no)
    num_users, size, dim = tables.embedding.shape
    incoming, outgoing = complex_tile(y, (num_users, size, size)), complex_tile(y, (num_users, size, size))
    received, message = complex_tile(y, (size, size)), complex_tile(y, (size, size))
    p, q, whitener = (
        complex_tile(y, (dim, dim)),
        complex_tile(y, (dim, y.shape[2])),
        complex_tile(y, (dim, dim)),
    )
    scores = real_tile(y, (num_users, tables.outer.shape[1]))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        set_identity(received, no[group])
        start(incoming, outgoing, received, log_prior, tables)
        for iteration in range(len(damping)):
            for k in range(num_users):
                user = user_of(tables, k)
                magnification = maximum(
                    magnification, project(p, q, whitener, incoming[k], y[group], tables.rotation[k])
                )
                score(scores[k], log_prior[k], p, q, user)
                if iteration < len(damping) - 1 or k < num_users - 1:
                    signal_covariance(message, scores[k], user, tables.correlation[k], tables.embedding[k])
                    send(incoming, outgoing, received, k, message, damping[iteration])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
