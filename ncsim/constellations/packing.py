"""Numerically optimised constellations: the search, and the store of its results."""

import contextlib
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from ncsim.constellations.annealing import anneal
from ncsim.constellations.constellation import Constellation
from ncsim.constellations.distances import coherence, coherence_bound
from ncsim.constellations.labelling import relabel
from ncsim.constellations.storage import read_saved
from ncsim.files.arrays import opened
from ncsim.support import InputError, checks, notices, stopping
from ncsim.support.cache import cache_root
from ncsim.support.versions import PACKAGE

MAX_OPTIMIZED_BITS = 11
MAX_RESTARTS = 10_000

Progress = Callable[[int, int, float], None]
"""Called with the steps done, the steps in all, and the best coherence so far."""

# Part of every stored file's name. Raise it, and make the shipped files again, when the search changes.
_METHOD = 1
_SHIPPED = PACKAGE / "constellations/data"
_COARSE_EPSILONS = (5e-2, 1.5e-2, 4e-3, 1e-3, 3e-4)
_FINE_EPSILONS = (1e-4, 2e-5, 4e-6, 1e-6)


def optimized(
    dim: int,
    num_bits: int,
    seed: int = 0,
    *,
    restarts: int | None = None,
    cache: bool = True,
    progress: Progress | None = None,
) -> Constellation:
    """Return one user's ``2**num_bits`` unit vectors in ``C^dim``, packed and labelled by numerical search.

    Args:
        dim: the dimension; T - K + 1 for a base to precode.
        num_bits: B.
        seed: the seed of the random starts and of the labelling.
        restarts: the number of random starts; by default from 200 for small sizes to 1 for large ones.
        cache: whether to take a shipped or cached result, and to cache a new one.
        progress: called as ``progress(done, total, best_coherence)`` during a search.
    """
    dim, num_bits = check_size(dim, num_bits)
    seed = checks.integer("seed", seed, 0, checks.MAX_SEED)
    size = 2**num_bits
    if restarts is None:
        restarts = min(max(2**21 // (size**2 * max(dim, 4)), 1), 200)
    restarts = checks.integer("restarts", restarts, 1, MAX_RESTARTS)
    name = f"dim{dim}-bits{num_bits}-seed{seed}-restarts{restarts}-method{_METHOD}.npz"

    if checks.flag("cache", cache):
        for folder in (_SHIPPED, cache_root() / "constellations"):
            with contextlib.suppress(InputError), opened(folder / name) as file:
                stored = Constellation(read_saved(file))
                if stored.points.shape == (1, size, dim):
                    return stored

    def report(done: int, total: int, best: float) -> None:
        stopping.checkpoint(f"Packing {size} points in {dim} dimensions, once: {done} of {total} steps done.")
        if progress is not None:
            progress(done, total, best)

    # One thread is fastest on matrices this small, and keeps the result the same on any number of cores.
    with threadpool_limits(1):
        constellation = _search(dim, size, seed, restarts, report)
    if cache:
        with contextlib.suppress(InputError):
            constellation.save(cache_root() / "constellations" / name)
    return constellation


def check_size(dim: int, num_bits: int) -> tuple[int, int]:
    """Return both as ints, or refuse a size that the search does not handle."""
    return (
        checks.integer("dim", dim, 2, checks.MAX_COHERENCE_TIME),
        checks.integer("the bits of an optimised constellation", num_bits, 1, MAX_OPTIMIZED_BITS),
    )


def _search(dim: int, size: int, seed: int, restarts: int, progress: Progress) -> Constellation:
    total = restarts + len(_FINE_EPSILONS) + 1
    step_seconds = 1e-4 + size**2 * (6e-9 + 2e-10 * dim**2)  # Fitted to timings, for an ordinary core.
    stopping.checkpoint("Packing the points.")
    notices.expect(
        f"Packing {size} points in C^{dim}", (size > dim) * (1500 * restarts + 4000) * step_seconds
    )
    starts, labelling = np.random.default_rng(seed).spawn(2)
    best, lowest = np.empty(0), np.inf
    for restart in range(restarts):
        progress(restart, total, min(lowest, 1.0))
        start = starts.standard_normal((size, 2 * dim)).view(np.complex128)
        # With no more points than dimensions, any orthonormal set is the optimum.
        points = np.linalg.qr(start.T)[0].T if size <= dim else anneal(start, _COARSE_EPSILONS, 300)
        if (value := coherence(points)) < lowest:
            best, lowest = points, value
        if lowest < coherence_bound(dim, size) + 1e-6:
            break
    for step, epsilon in enumerate(_FINE_EPSILONS if size > dim else (), restarts):
        progress(step, total, lowest)
        points = anneal(best, [epsilon], 1000)
        if (value := coherence(points)) < lowest:
            best, lowest = points, value
    progress(total - 1, total, lowest)
    constellation = Constellation(relabel(best, labelling))
    progress(total, total, lowest)
    return constellation
