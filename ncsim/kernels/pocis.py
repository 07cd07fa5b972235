"""The kernel of POCIS."""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, write_outputs
from ncsim.kernels.model import DEPENDENT, SignalModel
from ncsim.kernels.probabilities import peak
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.eigen import diagonalise, take_smallest, turns_shape
from ncsim.kernels.simd.lanes import conj, gather, maximum, splat, where
from ncsim.kernels.simd.linalg import add_outer, inner, mirror, multiply, scale, set_identity, set_product
from ncsim.kernels.simd.sparse import Sparse, part, sparse, transform
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score
from ncsim.kernels.tables import Tables, User, user_of


def detector(model: SignalModel, num_iter: int) -> Detector:
    """Return POCIS with this many iterations."""
    return Detector(model, _pocis, num_iter, sparse(model.bases.conj().swapaxes(1, 2)), model.dims)


@kernel
def _pocis(
    tables: Tables, inputs: Inputs, outputs: Outputs, num_iter: int, rotation: Sparse, dims: np.ndarray
) -> None:
    y, no = complex_view(inputs.y), real_view(inputs.no)
    num_users, num_points, time = tables.points.shape
    columns, dim = y.shape[2], tables.coordinates.shape[2]
    antennas = y.shape[1] * columns // time
    block, projector = complex_tile(y, (time, antennas)), complex_tile(y, (time, time))
    w, decided = complex_tile(y, (antennas, antennas)), complex_tile(y, (num_users, time))
    scores = real_tile(y, (num_users, num_points))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        for i in range(time * antennas):
            block[i // antennas, i % antennas] = y[group, i // columns, i % columns]
        for iteration in range(num_iter):
            for k in range(num_users):
                set_identity(projector, splat(y, 1.0))
                set_identity(w, splat(y, 1.0))
                kept = antennas if iteration else antennas - num_users + 1
                if iteration:
                    magnification = maximum(magnification, _project_off(projector, decided, k))
                elif num_users > 1:
                    magnification = maximum(
                        magnification, _quietest(w[:, :kept], block, part(rotation, k), time - dims[k])
                    )
                space = part(part(rotation, k), slice(time - dim, time))
                _single_user(
                    scores[k],
                    log_prior[k],
                    block,
                    no[group],
                    projector,
                    w[:, :kept],
                    space,
                    user_of(tables, k),
                )
                best = peak(scores[k, : tables.sizes[k]])[1]
                for t in range(time):
                    decided[k, t] = gather(tables.points[k, :, t], best)
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)


@step
def _quietest(w: Tile, block: Tile, rotation: Sparse, hidden: int) -> Tile:
    """Fill ``w`` with the last right singular vectors of ``rotation[:hidden] @ block``; return their sensitivity."""
    antennas = len(w)
    outside, gram = complex_tile(w, (hidden, antennas)), complex_tile(w, (antennas, antennas))
    values, turns, spare = (
        real_tile(w, antennas),
        complex_tile(w, turns_shape(antennas)),
        complex_tile(w, antennas),
    )
    transform(outside, rotation, block)
    multiply(gram, outside.H, outside)
    energy = splat(w, 0.0)
    for i in range(antennas):
        energy += gram[i, i].real
    diagonalise(gram, values, turns)
    last = energy
    for j in range(w.shape[1]):
        last = take_smallest(w[:, j], gram, values, turns)
    return energy / abs(take_smallest(spare, gram, values, turns) - last)


@step
def _project_off(projector: Tile, decided: Tile, k: int) -> Tile:
    """Remove the others' decisions from the range of ``projector``; return how nearly dependent they are."""
    rest = complex_tile(projector, len(projector))
    worst = splat(projector, 1.0)
    for other in range(len(decided)):
        if other != k:
            set_product(rest, projector, decided[other])
            energy = inner(rest, rest).real
            worst = maximum(worst, 1.0 / energy)
            add_outer(projector, rest, where(energy > DEPENDENT, -1.0 / energy, 0.0))
            mirror(projector)
    return worst


@step
def _single_user(
    scores: Tile,
    log_prior: Tile,
    block: Tile,
    no: Tile,
    projector: Tile,
    w: Tile,
    space: Sparse,
    user: User,
) -> None:
    """Score the points ``projector @ s``, alone in noise, given ``projector @ block @ w``; ``space`` is Q^H."""
    dim, (antennas, kept), size = len(space.values), w.shape, len(user.lift.values)
    left, small = complex_tile(w, (dim, len(block))), complex_tile(w, (dim, dim))
    seen, heard = complex_tile(w, (dim, antennas)), complex_tile(w, (dim, kept))
    mixing, p, q = (
        complex_tile(w, (antennas, antennas)),
        complex_tile(w, (size, size)),
        complex_tile(w, (size, 1)),
    )
    transform(left, space, projector)
    for a in range(dim):
        scale(left[a], 1.0 / no)
    transform(small.H, space, left.H)
    multiply(seen, left, block)
    multiply(heard, seen, w)
    if size == dim:
        score(scores, log_prior, small, heard, user)
        return
    # As one long vector, the block has the precision matrix (projector (x) conj(w) w^T) / no.
    multiply(mixing, w, w.H)
    multiply(seen, heard, w.H)
    for row in range(size):
        a, i = divmod(row, antennas)
        q[row, 0] = seen[a, i]
        for c in range(dim):
            for j in range(antennas):
                p[row, c * antennas + j] = small[a, c] * conj(mixing[i, j])
    score(scores, log_prior, p, q, user)
