"""The kernel of MMSE-SIA."""

import numpy as np

from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, project, write_outputs
from ncsim.kernels.messages import receive, send, signal_covariance, start
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import maximum, splat
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score
from ncsim.kernels.tables import Tables, dimensions, user_of


def detector(model: SignalModel, damping: np.ndarray) -> Detector:
    """Return MMSE-SIA with one iteration for each entry of ``damping``."""
    return Detector(model, _mmse_sia, damping, low_rank=True)


@kernel
def _mmse_sia(tables: Tables, inputs: Inputs, outputs: Outputs, damping: np.ndarray) -> None:
    y, no = complex_view(inputs.y), real_view(inputs.no)
    num_users, size, dim = dimensions(tables)
    messages, stale = complex_tile(y, (num_users, 3, dim, dim)), real_tile(y, (num_users, num_users))
    a, message = complex_tile(y, (size + y.shape[2], size)), complex_tile(y, (dim, dim))
    p, q, whitener = (
        complex_tile(y, (dim, dim)),
        complex_tile(y, (dim, y.shape[2])),
        complex_tile(y, (dim, dim)),
    )
    scores = real_tile(y, (num_users, tables.outer.shape[1]))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        start(messages, stale, log_prior, tables)
        for iteration in range(len(damping)):
            for k in range(num_users):
                user = user_of(tables, k)
                receive(a, y[group], no[group], messages, stale, k, tables)
                magnification = maximum(magnification, project(p, q, whitener, a))
                score(scores[k], log_prior[k], p, q, user)
                if iteration < len(damping) - 1 or k < num_users - 1:
                    signal_covariance(message, scores[k], user.outer, tables.correlation[k])
                    send(messages, stale, k, message, damping[iteration])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
