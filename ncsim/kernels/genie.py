"""The kernel of the genie-aided detector."""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, project, write_outputs
from ncsim.kernels.messages import add_kronecker
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import conj, gather, maximum, splat
from ncsim.kernels.simd.linalg import set_identity
from ncsim.kernels.simd.sparse import congruence, part, transform
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score
from ncsim.kernels.tables import Tables, dimensions, user_of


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


@step
def project_known(p: Tile, q: Tile, y: Tile, no: Tile, indices: Tile, k: int, tables: Tables) -> Tile:
    """As ``project``, for user k when the other users' points are known."""
    size, rotation = len(y), part(tables.rotation, k)
    covariance, a = complex_tile(y, (size, size)), complex_tile(y, (size + y.shape[1], size))
    known_covariance(covariance, no, indices, k, tables.points, tables.correlation)
    congruence(a[:size], rotation, covariance)
    transform(a[size:].H, rotation, y)
    return project(p, q, covariance[: len(p), : len(p)], a)


@kernel
def _genie(tables: Tables, inputs: Inputs, outputs: Outputs) -> None:
    y, no, indices = complex_view(inputs.y), real_view(inputs.no), real_view(inputs.hints)[:, :, 0]
    num_users, _, dim = dimensions(tables)
    p, q = complex_tile(y, (dim, dim)), complex_tile(y, (dim, y.shape[2]))
    scores = real_tile(y, (num_users, tables.outer.shape[1]))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        for k in range(num_users):
            condition = project_known(p, q, y[group], no[group], indices[group], k, tables)
            magnification = maximum(magnification, condition)
            score(scores[k], log_prior[k], p, q, user_of(tables, k))
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
