"""The kernel of EP with tracking: sweeps of EP in lanes, and between them the smoother, whose matrices suit BLAS.

A *site* or a *cavity* is a Gaussian, ``[..., 2, N]``: each direction's precision, and then a cavity's mean, or a site's
mean times its precision. ``demappers.ep_track`` has the mathematics.
"""

import functools
import math
from typing import Any
from typing import Any as Tile

import numpy as np

from ncsim.fading.correlation import is_uncorrelated
from ncsim.fading.windows import OWN_SHARE, SITE_DAMPING, TOLERATED_SCATTER, Windows, looseness
from ncsim.kernels.detector import (
    MAX_MAGNIFICATION,
    Detector,
    Inputs,
    Outputs,
    prior_of,
    project,
    write_outputs,
)
from ncsim.kernels.ep import divide
from ncsim.kernels.messages import receive, send, start
from ncsim.kernels.model import SignalModel
from ncsim.kernels.probabilities import softmax
from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import abs2, conj, maximum, splat
from ncsim.kernels.simd.linalg import copy, set_identity
from ncsim.kernels.simd.sparse import sparse
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.simd.walsh import make_spectrum
from ncsim.kernels.symbols import fits_shape, moments, score_matrices
from ncsim.kernels.tables import Tables, dimensions, make_tables, user_of
from ncsim.support.threads import get_num_threads, one_blas_thread

# The messages of the frames that are tracked together take about this many numbers.
_CHUNK_ITEMS = 2**24


class Tracker(Detector):
    """Runs whole frames, with one iteration for each entry of ``damping``. Its hints are their ``Windows``."""

    reduces = False  # The means of the cavities forbid it.

    def __init__(self, model: SignalModel, damping: np.ndarray) -> None:
        lift, piloted = model.piloted_lift, make_tables(model.with_pilot())
        outer = np.dstack([make_tables(model).outer, piloted.outer[..., -1:]])  # Nothing ties the pilot.
        piloted = piloted._replace(outer=outer, spectrum=make_spectrum(outer, piloted.parts))
        piloted = piloted._replace(lift=sparse(lift), lift_adjoint=sparse(lift.conj().swapaxes(1, 2)))
        super().__init__(model, _ep_track, piloted, matrices=16)
        self._damping, (num_users, n, _) = damping, model.roots.shape
        self._states = [(num_users, 3, lift.shape[1] - n + 1, lift.shape[1] - n, 2), (num_users, num_users)]

    @np.errstate(all="ignore")
    def _attempt(
        self,
        dtype: np.dtype,
        negligible: float,
        given: tuple[Any, ...],
        results: list[np.ndarray],
        pending: np.ndarray,
    ) -> None:
        y, no, log_prior, windows = given
        if not pending.any():
            return
        (blocks, noise, fits), frame = self._scaled(y, no), len(windows.homes)
        whole = np.repeat(fits.reshape(-1, frame).all(axis=1), frame)
        todo = np.flatnonzero(pending & (whole | (dtype == np.float64)))
        _, uniform, _, tile_items = self._constants(dtype)

        @np.errstate(all="ignore")
        def task(part: slice) -> None:
            rows = todo[part]
            inputs = [parallel.to_lanes(x[rows], dtype) for x in (blocks.reshape(len(y), -1, 1), noise)]
            inputs.append(uniform if log_prior is None else parallel.to_lanes(log_prior[rows], dtype))
            found = self._track(inputs, len(rows), results, windows)
            for result, lanes in zip(results[:3], found, strict=False):
                result[rows], pending[rows] = parallel.from_lanes(lanes, len(rows)), False

        # A thread takes frames of its own, while there are enough and they fit. All share those that are left.
        items, threads = math.prod(self._states[0]), get_num_threads()
        at_once, piece = (frame * max(1, _CHUNK_ITEMS // (n * frame * items)) for n in (1, 4 * threads))
        turn = threads * piece
        apart = len(todo) // turn * turn if turn * items <= 4 * _CHUNK_ITEMS else 0
        with one_blas_thread():
            parallel.share(task, apart, piece, tile_items, piece * items)
            for first in range(apart, len(todo), at_once):
                task(slice(first, first + at_once))

    def _track(
        self, inputs: list[np.ndarray], count: int, results: list[np.ndarray], windows: Windows
    ) -> list[np.ndarray]:
        """Return the outputs in lanes, for the ``count`` blocks of ``inputs``."""
        (num_users, n, _), dtype, groups = self._model.roots.shape, inputs[0].dtype, len(inputs[0])
        shared, tile_items = is_uncorrelated(self._model.correlation), self._constants(dtype)[3]
        states = [parallel.empty_lanes(groups, shape, dtype) for shape in self._states]
        sites = np.zeros((count, num_users, 2, n), complex)
        frame = len(windows.homes)  # All frames start with the same cavities.
        cavities = np.tile(_cavities(sites[:frame], windows, shared), (count // frame, 1, 1, 1))
        for iteration in range(len(self._damping)):
            last = iteration == len(self._damping) - 1
            soft = [(num_users, last * result.shape[2]) for result in results[1:3]]
            shapes = [(num_users,), *soft, (num_users, 4, n, 2), ()]
            outputs = [parallel.empty_lanes(groups, shape, dtype) for shape in shapes]
            arrays = [*inputs, parallel.to_lanes(cavities, dtype), *outputs, *states]
            sweep = functools.partial(self._sweep_groups, arrays, iteration)
            parallel.share(sweep, groups, 1, tile_items, math.prod(self._states[0]))
            if last:
                break

            found = parallel.from_lanes(outputs[3], count).astype(float, order="C").view(complex)[..., 0]
            spreads = found[:, :, :2].real @ (np.ones((n, n)) if shared else np.eye(n))
            precision = np.abs(spreads[:, :, 1] / spreads[:, :, 0])
            new = np.stack([precision, precision * found[:, :, 2] + found[:, :, 3]], axis=2)
            new[~np.isfinite(new).all(axis=(2, 3))] = 0  # A block past the range of numbers tells nothing.
            sites += (SITE_DAMPING if iteration else 1) * (new - sites)
            cavities = _cavities(sites, windows, shared)
        return outputs

    @np.errstate(all="ignore")
    def _sweep_groups(self, arrays: list[np.ndarray], iteration: int, groups: slice) -> None:
        """Sweep once. The few blocks for which single precision was too little are swept again in double."""
        schedule = iteration, self._damping, looseness(len(self._damping))[iteration]

        def sweep(*lanes: np.ndarray) -> None:
            tables, _, (piloted,), _ = self._constants(lanes[0].dtype)
            n = tables.correlation.shape[1]
            _ep_track(tables, Inputs(*lanes[:4]), Outputs(*lanes[4:9]), piloted, *lanes[9:], schedule, size=n)

        arrays = [array[groups] if len(array) > 1 else array for array in arrays]  # One prior may serve all.
        before = [*arrays[:9], *(state.copy() for state in arrays[9:])]
        sweep(*arrays)
        group, lane = np.nonzero(~(arrays[8] < MAX_MAGNIFICATION))
        if len(group) and arrays[0].dtype == np.float32:
            again = [parallel.to_lanes(array[group % len(array), ..., lane], np.float64) for array in before]
            sweep(*again)
            for array, lanes in zip(arrays[4:], again[4:], strict=True):
                array[group, ..., lane] = parallel.from_lanes(lanes, len(group))


def _cavities(sites: np.ndarray, windows: Windows, shared: bool) -> np.ndarray:
    """Return what the other blocks say of each block, from the ``sites [blocks, K, 2, N]`` of whole frames."""
    (num_users, num_windows, width, rank), n = windows.factors.shape, sites.shape[-1]
    sites, directions = sites / (1 + OWN_SHARE * sites[:, :, :1].real), 1 if shared else n
    own = sites.reshape(-1, len(windows.homes), num_users, 2, directions, n // directions)
    own = own.transpose(0, 2, 4, 1, 3, 5)  # [frames, K, directions, blocks, 2, antennas that share one]
    seen = own[:, :, :, windows.blocks].reshape(-1, width, *own.shape[-2:])
    _, users, _, places = np.indices((*own.shape[:3], num_windows)).reshape(4, -1)

    def smooth(rows: slice) -> None:  # It turns each site into the variance and the mean of the posterior.
        u, part = windows.factors[users[rows], places[rows]], seen[rows]
        real = u.view(float) * np.sqrt(part[:, :, 0, :1].real)
        gram = (real.swapaxes(1, 2) @ real).view(complex)  # BLAS takes half the time for this real form.
        spread = u @ np.linalg.inv(np.eye(rank) + gram[:, ::2] - 1j * gram[:, 1::2])
        part[:, :, 1] = spread @ (u.swapaxes(1, 2) @ part[:, :, 1].conj()).conj()
        part[:, :, 0] = np.einsum("wbr,wbr->wb", spread.view(float), u.view(float))[..., None]

    parallel.share(smooth, len(seen), 1, 1, width * rank)
    found = seen.reshape(*own.shape[:3], -1, *own.shape[-2:])[:, :, :, windows.homes]
    variance, mean = np.moveaxis(found.transpose(0, 3, 1, 4, 2, 5).reshape(sites.shape), 2, 0)
    rest = 1 - sites[:, :, 0].real * variance.real
    weight, miss = sites[:, :, 0].real * rest, sites[:, :, 1] - sites[:, :, 0].real * mean
    terms = np.abs(miss) ** 2 - TOLERATED_SCATTER * weight, weight**2
    excess, total = (term.reshape(len(own), -1, num_users, n).sum(axis=1).sum(axis=2) for term in terms)
    scatter = np.repeat(np.maximum(excess, 0) / (total + 1e-9), len(windows.homes), axis=0)[..., None]
    precision = np.maximum(1 / (variance.real / rest + OWN_SHARE + scatter), 1)
    return np.stack([precision, (mean - variance.real * sites[:, :, 1]) / rest], axis=2)


@step
def _loosen(p: Tile, q: Tile, cavity: Tile, loose: Tile) -> Tile:
    """Fill ``p`` with the loose cavity's precision less I, and ``q`` with its shift. Return the largest term."""
    weighted, energy, most = complex_tile(p, len(q)), splat(p, 0.0), splat(p, 0.0)
    for i in range(len(q)):
        weighted[i] = cavity[1, i] * (cavity[0, i].real - 1.0)
        energy += abs2(cavity[1, i]) * (cavity[0, i].real - 1.0)
        most = maximum(most, abs2(cavity[1, i]) * cavity[0, i].real)
    kept = 1.0 / (loose * energy + 1.0)
    for i in range(len(q)):
        for j in range(len(q)):
            p[i, j] = -weighted[i] * conj(weighted[j]) * (loose * kept)
        p[i, i] += cavity[0, i] - 1.0
        q[i] = cavity[1, i] + weighted[i] * kept
    return most


@step
def _compare(found: Tile, s: Tile, z: Tile, p: Tile, q: Tile) -> None:
    """Fill the rows of ``found`` with the diagonals of S and of I - P S, with z, and with P z - q. P is I + ``p``."""
    for i in range(len(q)):
        left, pull = s[i, i], z[i] - q[i]
        for j in range(len(q)):
            left += p[i, j] * s[j, i]
            pull += p[i, j] * z[j]
        found[0, i], found[1, i], found[2, i], found[3, i] = s[i, i], 1.0 - left, z[i], pull


@functools.partial(kernel, both_precisions=True)
def _ep_track(
    tables: Tables, inputs: Inputs, outputs: Outputs, piloted: Tables, sent: Any, aged: Any, schedule: Any
) -> None:
    """One sweep. The hints are the cavities, and the diagnosis is what ``_compare`` finds."""
    y, no, cavities = complex_view(inputs.y), real_view(inputs.no), complex_view(inputs.hints)
    (num_users, size, dim), n, num_points = dimensions(tables), cavities.shape[3], tables.outer.shape[1]
    a, whitener = complex_tile(y, (size + 1, size)), complex_tile(y, (dim, dim))
    p, q = complex_tile(y, (dim + n, dim + n)), complex_tile(y, (dim + n, 1))
    s, z = complex_tile(y, (dim + n, dim + n)), complex_tile(y, (dim + n, 1))
    scores, weights = real_tile(y, (num_users, num_points)), real_tile(y, num_points)
    fits = real_tile(y, fits_shape(num_points, n))
    iteration, damping, loose = schedule
    pilot_p, pilot_q = p[dim:, dim:], q[dim:, 0]
    set_identity(p, 0.0)
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        messages, stale = complex_view(sent)[group], real_view(aged)[group]
        found = complex_view(outputs.diagnosis)[group]
        if iteration == 0:
            start(messages, stale, log_prior, tables)
        for k in range(num_users):
            user, cavity = user_of(piloted, k), cavities[group, k]
            receive(a, y[group], no[group], messages, stale, k, tables)
            magnification = maximum(magnification, project(p[:dim, :dim], q[:dim], whitener, a))
            magnification = maximum(magnification, _loosen(pilot_p, pilot_q, cavity, splat(y, loose)))
            score_matrices(scores[k], log_prior[k], p, q, user, fits)
            if iteration == len(damping) - 1 and k == num_users - 1:
                break
            moments(z, s, fits, weights, softmax(weights, scores[k, : len(user.outer)]), user)
            _compare(found[k], s[dim:, dim:], z[dim:, 0], pilot_p, pilot_q)
            copy(s[dim, :dim], z[:, 0])
            magnification = maximum(magnification, divide(s[: dim + 1, :dim], q[:dim, 0], whitener))
            send(messages, stale, k, s[: dim + 1, :dim], damping[iteration])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
