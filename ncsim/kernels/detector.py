"""What surrounds every detector's kernel: its batches, and the choice of precision."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from typing import Any as Tile

import numpy as np

from ncsim.fading.correlation import is_uncorrelated
from ncsim.kernels.model import SignalModel, uniform_log_prior
from ncsim.kernels.probabilities import finish
from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import maximum
from ncsim.kernels.simd.linalg import cholesky, invert_lower, multiply, set_product, triangulate
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_view, real_view
from ncsim.kernels.tables import Tables, make_tables

# Single precision serves a block while rounding is magnified less than this. A kernel reports its own
# estimate, and the ratio of signal to noise is a first one, known before it runs.
MAX_MAGNIFICATION = 4000.0
# The eigenvalues of a correlation that count as zero: a ten-thousandth or less of the noise, to a power of ten. For
# results in double precision it is the least noise that a detector assumes, and for those in single the block's own.
NEGLIGIBLE, _MOST_NEGLIGIBLE = 1e-12, 1e-4


class Inputs(NamedTuple):
    """Groups of blocks, in lanes.

    Attributes:
        y: ``[groups, T n, r]``, complex.
        no: ``[groups]``.
        log_prior: ``[groups, K, M]``, or ``[1, K, M]`` for all groups.
        hints: ``[groups, K, :]``, whatever else the kernel is told about each user, or no groups.
    """

    y: np.ndarray
    no: np.ndarray
    log_prior: np.ndarray
    hints: np.ndarray


class Outputs(NamedTuple):
    """Results, in lanes.

    Attributes:
        indices: ``[groups, K]``.
        llr: ``[groups, K, B or 0]``.
        log_posterior: ``[groups, K, M or 0]``.
        diagnosis: ``[groups]``, for a kernel that has something more to tell.
        magnification: ``[groups]``, by how much rounding errors may have grown.
    """

    indices: np.ndarray
    llr: np.ndarray
    log_posterior: np.ndarray
    diagnosis: np.ndarray
    magnification: np.ndarray


class Detector:
    """Runs ``kernel(tables, inputs, outputs, *arguments)`` over any number of blocks, on all threads.

    In single precision, the blocks that need double precision get it.

    Args:
        single_is_safe: ``False`` computes every block in double precision.
        low_rank: whether the kernel can do without the negligible directions of the correlation.
        matrices, scores_per_point: how many tiles of ``[size, size]`` and of ``[K, M]`` the kernel holds at most.
    """

    reduces = True

    def __init__(
        self,
        model: SignalModel,
        kernel: Callable[..., None],
        *arguments: Any,
        single_is_safe: bool = True,
        low_rank: bool = False,
        matrices: int = 4,
        scores_per_point: int = 4,
    ) -> None:
        self._model = model.reduced() if self.reduces else model
        self._kernel, self._single_is_safe = kernel, single_is_safe
        self._low_rank = low_rank and not is_uncorrelated(model.correlation)
        num_users, num_points, _ = model.points.shape
        uniform = uniform_log_prior(model.sizes)

        @functools.cache
        def constants(dtype: np.dtype, negligible: float = 0) -> tuple[Tables, np.ndarray, list[Any], int]:
            tables = make_tables(self._model, negligible)
            # Beside its large matrices a kernel holds 3 K + 46 small ones, and for each point a fit and scores.
            size, dim = (
                matrix.values.shape[1] + self._model.columns + 2 for matrix in (tables.rotation, tables.lift)
            )
            per_point = (tables.correlation.shape[1] + 1) ** 2 + scores_per_point * num_users + 16
            items = 2 * (matrices * size**2 + (3 * num_users + 46) * dim**2) + (num_points + 64) * per_point
            tables, *own = parallel.in_precision((tables, *arguments), dtype)
            return tables, parallel.to_lanes(uniform[None], dtype), own, items

        self._constants = constants

    def __call__(self, *arguments: Any) -> tuple[np.ndarray, ...]:
        """Return the first three results of :meth:`run`."""
        return tuple(self.run(*arguments)[:3])

    def run(
        self,
        y: np.ndarray,
        no: np.ndarray,
        log_prior: np.ndarray | None,
        hints: np.ndarray | None,
        llr: bool,
        log_posterior: bool,
    ) -> list[np.ndarray]:
        """Return the decisions, the LLRs, the log posteriors and the diagnosis, in the precision of ``no``.

        The arguments are ``[blocks, T, N]``, ``[blocks]``, ``[blocks, K, M]`` and ``[blocks, K, ...]``, and two
        flags. An output whose flag is off has an empty last axis.
        """
        num_users, num_points, _ = self._model.points.shape
        shapes = [
            (num_users, llr * (num_points.bit_length() - 1)),
            (num_users, log_posterior * num_points),
            (),
        ]
        results = [
            np.empty((len(y), num_users), np.int32),
            *(np.empty((len(y), *shape), no.dtype) for shape in shapes),
        ]
        single, cuts = no.dtype == np.float32, np.full(len(y), NEGLIGIBLE * self._low_rank)
        if single and self._low_rank:
            noise = np.clip(no / self._model.gain, NEGLIGIBLE / _MOST_NEGLIGIBLE, 1, dtype=float)
            cuts = _MOST_NEGLIGIBLE * 10 ** np.floor(np.log10(noise))
        for negligible in np.unique(cuts):
            pending = cuts == negligible
            for dtype in (np.float32, np.float64)[not (single and self._single_is_safe) :]:
                self._attempt(np.dtype(dtype), negligible, (y, no, log_prior, hints), results, pending)
        return results

    def _scaled(self, y: np.ndarray, no: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the blocks and their noise in the model's scale, and which are worth a try in single precision."""
        blocks, power, noise = self._model.scaled(y, no)
        return blocks, noise, (power < MAX_MAGNIFICATION * noise) & (noise < 1e8)

    def _attempt(
        self,
        dtype: np.dtype,
        negligible: float,
        given: tuple[Any, ...],
        results: list[np.ndarray],
        pending: np.ndarray,
    ) -> None:
        """Handle the ``pending`` blocks in one precision, and leave pending those for which it is too little."""
        y, no, log_prior, hints = given
        model, todo = self._model, np.flatnonzero(pending)
        if not len(todo):
            return
        tables, uniform, arguments, tile_items = self._constants(dtype, negligible)
        shapes = [*(result.shape[1:] for result in results), ()]
        # With 0, the steps read each user's rank as they run.
        rank = int(tables.ranks[0]) if len(set(tables.ranks)) == 1 else 0

        @np.errstate(over="ignore", invalid="ignore")
        def task(part: slice) -> None:
            rows = todo[part]
            blocks, noise, fits = self._scaled(y[rows], no[rows])
            if dtype == np.float32:
                rows, blocks, noise = rows[fits], blocks[fits], noise[fits]
                if not len(rows):
                    return
            inputs = Inputs(
                _received(model, blocks, dtype),
                parallel.to_lanes(noise, dtype),
                uniform if log_prior is None else parallel.to_lanes(log_prior[rows], dtype),
                parallel.empty_lanes(0, (1, 1), dtype)
                if hints is None
                else parallel.to_lanes(np.atleast_3d(hints[rows]), dtype),
            )
            outputs = Outputs(*(parallel.empty_lanes(len(inputs.no), shape, dtype) for shape in shapes))
            self._kernel(tables, inputs, outputs, *arguments, size=rank)
            for result, lanes in zip(results, outputs, strict=False):
                result[rows] = parallel.from_lanes(lanes, len(rows))
            pending[rows] = ~(parallel.from_lanes(outputs.magnification, len(rows)) < MAX_MAGNIFICATION)

        row_items = 8 * y[0].size + sum(
            array[0].size for array in (log_prior, hints, *results) if array is not None
        )
        parallel.share(task, len(todo), parallel.lane_count(dtype), tile_items, row_items)


def _received(model: SignalModel, blocks: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return ``Inputs.y``."""
    lanes = parallel.to_lanes(blocks, dtype)
    if model.empty:
        whole, lanes = lanes, parallel.empty_lanes(len(lanes), (blocks.shape[1], blocks.shape[1], 2), dtype)
        _reduction(lanes, whole)
    return lanes.reshape(len(lanes), -1, model.columns, *lanes.shape[-2:])


@kernel
def _reduction(triangles: np.ndarray, blocks: np.ndarray) -> None:
    for group in range(len(blocks)):
        triangulate(complex_view(triangles)[group], complex_view(blocks)[group])


@inlined
def prior_of(inputs: Inputs, group: int) -> Tile:
    """Return a group's log priors ``[K, M]``."""
    return real_view(inputs.log_prior)[min(group, len(inputs.log_prior) - 1)]


@step
def project(p: Tile, q: Tile, whitener: Tile, a: Tile) -> Tile:
    """Compute P = E^H C^-1 E (lower triangle), q = E^H C^-1 mean and the lower triangular V with P = V^H V.

    ``a`` holds C and then the adjoint of the mean, in the user's basis, and is used up. With the signal space
    last, V is the inverse of the last block of C's Cholesky factor. Returns an estimate of C's condition number.
    """
    size, dim = a.shape[1], len(p)
    least = cholesky(a)
    invert_lower(whitener, a[size - dim : size, size - dim :])
    for i in range(dim):
        set_product(p[i, : i + 1], whitener[i:].T, whitener[i:, i].H)
    multiply(q, whitener.H, a[size:, size - dim :].H)
    return 1.0 / least


@step
def write_outputs(
    outputs: Outputs, group: int, scores: Tile, log_prior: Tile, sizes: np.ndarray, magnification: Tile
) -> None:
    """Write a group's outputs from ``scores [K, M]``, using them up."""
    indices, llr, log_posterior = (
        real_view(outputs.indices),
        real_view(outputs.llr),
        real_view(outputs.log_posterior),
    )
    for k in range(len(sizes)):
        indices[group, k], failed = finish(
            scores[k, : sizes[k]], log_prior[k], llr[group, k], log_posterior[group, k]
        )
        magnification = maximum(failed * MAX_MAGNIFICATION, magnification)
    real_view(outputs.magnification)[group] = magnification
