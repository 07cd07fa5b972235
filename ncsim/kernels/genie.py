"""The kernel of the genie-aided detector."""

from typing import Any as Tile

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
from ncsim.kernels.messages import add_kronecker
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.compiling import kernel, step
from ncsim.kernels.simd.lanes import conj, gather, maximum, splat
from ncsim.kernels.simd.linalg import set_identity
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score


def detector(model: SignalModel) -> Detector:
    """Return the genie-aided detector."""
    return Detector(model, _genie)


@step
def known_covariance(
    out: Tile, no: Tile, indices: Tile, skipped: int, points: np.ndarray, correlation: np.ndarray
) -> None:
    """``out = no I + sum(s s^H (x) correlation)`` over the points with these indices, except user ``skipped``."""
    time = points.shape[2]
    sent, outer = complex_tile(out, time), complex_tile(out, (time, time))
    set_identity(out, no)
    for k in range(len(indices)):
        if k != skipped:
            for t in range(time):
                sent[t] = gather(points[k, :, t], indices[k])
            for t in range(time):
                for u in range(t + 1):
                    outer[t, u] = sent[t] * conj(sent[u])
            add_kronecker(out, outer, correlation[k])


@kernel
def _genie(tables: Tables, inputs: Inputs, outputs: Outputs) -> None:
    y, no, indices = complex_view(inputs.y), real_view(inputs.no), real_view(inputs.hints)[:, :, 0]
    num_users, size, dim = tables.embedding.shape
    covariance = complex_tile(y, (size, size))
    p, q, whitener = (
        complex_tile(y, (dim, dim)),
        complex_tile(y, (dim, y.shape[2])),
        complex_tile(y, (dim, dim)),
    )
    scores = real_tile(y, (num_users, tables.outer.shape[1]))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        for k in range(num_users):
            known_covariance(covariance, no[group], indices[group], k, tables.points, tables.correlation)
            magnification = maximum(
                magnification, project(p, q, whitener, covariance, y[group], tables.rotation[k])
            )
            score(scores[k], log_prior[k], p, q, user_of(tables, k))
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
