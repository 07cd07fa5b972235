"""What the pilot-based receivers share: the MMSE channel estimate, whitening, and a sorted QR decomposition.

These kernels take one block at a time, in double precision. With ``g_k = h_k / sqrt(T)``, pilot k is received
as ``sqrt(K) g_k + w`` and each of the L = T - K data rows as ``sum_k g_k q_k + w``, for QAM symbols q of mean
energy 1. A *system* is a ``[K + L, rows]`` array: the K channel vectors, then the L received vectors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ncsim.constellations.pilots import gray_qam, qam_sides
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.steps import inlined, step

# Past this power the products below could overflow. Such a block tells nothing.
_MAX_POWER = 1e200
# A channel vector with less energy than this outside the earlier ones lies in their span.
_NO_ENERGY = 1e-250


class PilotTables(NamedTuple):
    """A pilot constellation and a correlation, in the scale of ``SignalModel``.

    Attributes:
        sides: ``[K, 2]``, the numbers of real and of imaginary QAM levels.
        units: ``[K]``; the levels are the odd multiples of these.
        variances: ``[K, N]``, the eigenvalues of the covariance of g_k.
        directions: ``[K, N, N]``, its eigenvectors, one a row.
    """

    sides: np.ndarray
    units: np.ndarray
    variances: np.ndarray
    directions: np.ndarray


class Workspace(NamedTuple):
    """One thread's arrays.

    Attributes:
        system: ``[K + L, rows]``.
        triangle: ``[K, K + L]``, R and then Q^H times the received vectors.
        order: ``[K]``, the user of each column of R.
        whitener: ``[N, N]``, the Cholesky factor of the covariance of noise and estimation error.
        whitened_no: ``[1]``, the noise variance that ``whitener`` belongs to.
    """

    system: np.ndarray
    triangle: np.ndarray
    order: np.ndarray
    whitener: np.ndarray
    whitened_no: np.ndarray


def pilot_tables(model: SignalModel, orders: tuple[int, ...]) -> PilotTables:
    """Return the tables for users with these QAM orders."""
    variances, vectors = np.linalg.eigh(model.correlation / model.points.shape[2])
    return PilotTables(
        np.array([qam_sides(order) for order in orders]),
        np.array([np.abs(gray_qam(order).real).min() for order in orders]),
        np.maximum(variances, 0),
        np.ascontiguousarray(vectors.swapaxes(1, 2)),
    )


def workspace(model: SignalModel, extra_rows: int = 0) -> Workspace:
    """Return new arrays, for systems of ``N + extra_rows`` rows."""
    (num_users, _, time), num_rx_ant = model.points.shape, model.correlation.shape[1]
    return Workspace(
        np.zeros((time, num_rx_ant + extra_rows), np.complex128),
        np.zeros((num_users, time), np.complex128),
        np.zeros(num_users, np.int64),
        np.zeros((num_rx_ant, num_rx_ant), np.complex128),
        np.full(1, np.nan),
    )


def over_blocks(
    task: Callable[[slice, np.ndarray, np.ndarray], None],
    model: SignalModel,
    y: np.ndarray,
    no: np.ndarray,
    width: int,
    row_items: int = 0,
) -> None:
    """Run ``task(rows, y, no)`` on all threads, with those rows in double precision and in the model's scale.

    A slice has a multiple of ``width`` rows. ``row_items`` counts a row's other numbers in the task.
    """

    def scaled_task(rows: slice) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            blocks, power, noise = model.scaled(y[rows], no[rows])
        blocks[~(power < _MAX_POWER)] = 0
        task(rows, blocks, np.fmin(noise, _MAX_POWER))

    if len(y):
        parallel.share(scaled_task, len(y), width, 1, 2 * y[0].size + row_items)


@inlined
def energy(value: complex) -> float:
    """Return the squared magnitude."""
    return value.real * value.real + value.imag * value.imag


@inlined
def inner(left: np.ndarray, right: np.ndarray) -> complex:
    """Return ``left^H right``, over the length of ``left``."""
    total = 0j
    for i in range(len(left)):
        total += left[i].conjugate() * right[i]
    return total


@inlined
def add_multiple(target: np.ndarray, factor: complex, vector: np.ndarray) -> None:
    """Add ``factor * vector`` to the start of ``target``."""
    for i in range(len(vector)):
        target[i] += factor * vector[i]


@inlined
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a matrix to the top left of ``target``."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inlined
def error_variance(tables: PilotTables, k: int, i: int, no: float) -> float:
    """Return the variance of the error of user k's estimate along its direction i."""
    variance = tables.variances[k, i]
    return variance * (no / (len(tables.units) * variance + no))


@step
def estimate(system: np.ndarray, tables: PilotTables, y: np.ndarray, no: float) -> None:
    """Fill ``system`` with the MMSE channel estimates and the data rows of ``y [T, N]``, then zeros."""
    num_users, num_rx_ant = tables.variances.shape
    system[:] = 0
    copy(system[num_users:], y[num_users:])
    for k in range(num_users):
        for i in range(num_rx_ant):
            variance, direction = tables.variances[k, i], tables.directions[k, i]
            shrink = math.sqrt(num_users) * variance / (num_users * variance + no)
            add_multiple(system[k], shrink * inner(direction, y[k]), direction)


@step
def whiten(work: Workspace, tables: PilotTables, no: float) -> None:
    """Transform the system so that the noise and the estimation error together are white, of variance 1."""
    factor = work.whitener
    if work.whitened_no[0] != no:
        _factorise_disturbance(factor, tables, no)
        work.whitened_no[0] = no
    for i in range(len(factor)):
        scale = 1 / factor[i, i].real
        for c in range(len(work.system)):
            rest = work.system[c, i]
            for j in range(i):
                rest -= factor[i, j] * work.system[c, j]
            work.system[c, i] = rest * scale


@step
def _factorise_disturbance(factor: np.ndarray, tables: PilotTables, no: float) -> None:
    """Compute the Cholesky factor of ``no I + sum_k C_k``, whose eigenvalues lie between no and 2 no."""
    num_users, num_rx_ant = tables.variances.shape
    factor[:] = 0
    for k in range(num_users):
        for i in range(num_rx_ant):
            variance, direction = error_variance(tables, k, i, no), tables.directions[k, i]
            for a in range(num_rx_ant):
                for b in range(a + 1):
                    factor[a, b] += variance * direction[a] * direction[b].conjugate()
    for a in range(num_rx_ant):
        for b in range(a):
            factor[a, b] = (factor[a, b] - inner(factor[b, :b], factor[a])) * (1 / factor[b, b].real)
        factor[a, a] = math.sqrt(no + (factor[a, a] - inner(factor[a, :a], factor[a])).real)


@step
def triangularise(work: Workspace) -> None:
    """Run modified Gram-Schmidt on the system, weakest user first, so that a search starts at the strongest.

    The received vectors are left with their parts outside the span of the channels.
    """
    system, triangle, order = work.system, work.triangle, work.order
    triangle[:] = 0
    for k in range(len(order)):
        order[k] = k
    for j in range(len(order)):
        weakest, least = j, math.inf
        for k in range(j, len(order)):
            left = inner(system[k], system[k]).real
            if left < least:
                weakest, least = k, left
        order[j], order[weakest] = order[weakest], order[j]
        for i in range(system.shape[1]):
            system[j, i], system[weakest, i] = system[weakest, i], system[j, i]
        for i in range(j):
            triangle[i, j], triangle[i, weakest] = triangle[i, weakest], triangle[i, j]
        if least > _NO_ENERGY:
            triangle[j, j] = math.sqrt(least)
            scale = 1 / math.sqrt(least)
            for c in range(j + 1, len(system)):
                triangle[j, c] = inner(system[j], system[c]) * scale
                add_multiple(system[c], -scale * triangle[j, c], system[j])
