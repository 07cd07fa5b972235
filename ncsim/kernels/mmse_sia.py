"""The kernel of MMSE-SIA."""

import numpy as np

from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, project, write_outputs
from ncsim.kernels.messages import receive, send, signal_covariance, start
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import maximum, splat
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score
from ncsim.kernels.tables import Tables, dimensions, signal_size, user_of


def detector(model: SignalModel, damping: np.ndarray) -> Detector:
    """Return MMSE-SIA with one iteration for each entry of ``damping``."""
    return Detector(model, _mmse_sia, damping, low_rank=True)


@kernel
def _mmse_sia(tables: Tables, inputs: Inputs, outputs: Outputs, damping: np.ndarray) -> None:
    y, no = complex_view(inputs.y), real_view(inputs.no)
    num_users, size, most = dimensions(tables)
    messages, stale = complex_tile(y, (num_users, 3, most, most)), real_tile(y, (num_users, num_users))
    a, squares = complex_tile(y, (size + y.shape[2], size)), complex_tile(y, (3, most, most))
    any_q = complex_tile(y, (most, y.shape[2]))
    scores = real_tile(y, (num_users, tables.outer.shape[1]))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        start(messages, stale, log_prior, tables)
        for iteration in range(len(damping)):
            for k in range(num_users):
                user, dim = user_of(tables, k), signal_size(tables, k)
                own, q = squares[:, :dim, :dim], any_q[:dim]
                p, whitener, message = own[0], own[1], own[2]
                receive(a, y[group], no[group], messages, stale, k, tables)
                magnification = maximum(magnification, project(p, q, whitener, a))
                score(scores[k], log_prior[k], p, q, user)
                if iteration < len(damping) - 1 or k < num_users - 1:
                    signal_covariance(message, scores[k], k, tables)
                    send(messages, stale, k, message, damping[iteration])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
