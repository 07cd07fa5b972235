"""The OFDM grid: where a frame's blocks lie on it, and what a channel's paths cost there. Loads no TensorFlow.

A block takes a *tile* of (symbols, subcarriers), symbol by symbol. Tiles fill the slot in time, and then go up in
frequency. Delays are in units of the inverse subcarrier spacing.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import diric

from ncsim.support import InputError

#: The mean length of 5G's cyclic prefix. With it, a symbol lasts 1/28 ms at 30 kHz.
CYCLIC_PREFIX = 1 / 14
# The share of a block's power that a factor may leave out.
_RESIDUE = 1e-7

Tile = tuple[int, int]


def symbol_rate(subcarrier_khz: float) -> float:
    """Return the OFDM symbols a second."""
    return 1e3 * subcarrier_khz / (1 + CYCLIC_PREFIX)


def width(tile: Tile, num_blocks: int, num_symbols: int) -> int:
    """Return the subcarriers that a frame takes."""
    return math.ceil(num_blocks / (num_symbols // tile[0])) * tile[1]


def fitting_tiles(
    num_blocks: int, coherence_time: int, tile: Tile | None, num_symbols: int, num_subcarriers: int | None
) -> list[Tile]:
    """Return ``tile``, or without one all the shapes with which the frame fits the grid. Refuse if there is none."""
    shapes = [
        (size, coherence_time // size) for size in range(1, coherence_time + 1) if not coherence_time % size
    ]
    if tile is not None and tile not in shapes:
        raise InputError(
            f"a tile of {tile[0]} x {tile[1]} has {math.prod(tile)} elements, but a block has T={coherence_time}: "
            f"take one of {', '.join(f'[{a},{b}]' for a, b in shapes)}"
        )
    widths = {
        shape: width(shape, num_blocks, num_symbols)
        for shape in shapes
        if tile in (None, shape) and shape[0] <= num_symbols
    }
    if not widths:
        raise InputError(f"a grid of num_symbols={num_symbols} is too short for the tile {tile}: raise that")
    if num_subcarriers is not None and min(widths.values()) > num_subcarriers:
        raise InputError(
            f"a grid of {num_symbols} symbols and {num_subcarriers} subcarriers is too small for a frame of "
            f"{num_blocks} blocks: raise num_subcarriers to {min(widths.values())}, or leave it out"
        )
    return [shape for shape, needed in widths.items() if needed <= (num_subcarriers or needed)]


def as_blocks(grid: np.ndarray, tile: Tile, num_blocks: int) -> np.ndarray:
    """``[K, N, symbols, subcarriers]`` of a frame's width to ``[num_blocks, K, T, N]``."""
    users, antennas, symbols = grid.shape[:3]
    rows = symbols // tile[0]
    tiles = grid[:, :, : rows * tile[0]].reshape(users, antennas, rows, tile[0], -1, tile[1])
    return tiles.transpose(4, 2, 0, 3, 5, 1).reshape(-1, users, math.prod(tile), antennas)[:num_blocks]


def block_factor(paths: Iterable[tuple[np.ndarray, np.ndarray]], tile: Tile, num_blocks: int) -> np.ndarray:
    """Return ``Channel.block_factor`` for uncorrelated paths.

    They come in sets of delays ``[K, paths]`` and covariances ``[K, paths, symbols, symbols]``, in any common scale.
    """
    table: Any = 0  # [K, columns apart, row, row]
    power: Any = 0
    for delays, in_time in paths:
        rows = in_time.shape[-1] // tile[0]
        columns, used = math.ceil(num_blocks / rows), rows * tile[0]
        means = (
            in_time[..., :used, :used].reshape(*delays.shape, rows, tile[0], rows, tile[0]).mean(axis=(3, 5))
        )
        turns = 2 * np.pi * delays[:, None]
        apart = diric(turns, tile[1]) ** 2 * np.exp(
            -1j * turns * tile[1] * np.arange(1 - columns, columns)[:, None]
        )
        table += (apart @ means.reshape(*delays.shape, -1)).reshape(len(delays), -1, rows, rows)
        power += np.einsum("kpss->k", in_time).real / in_time.shape[-1]

    # Cholesky's method with pivots stops at the rank, and never holds the whole matrix.
    (column, row), table = np.divmod(np.arange(num_blocks), rows), table / power[:, None, None, None]
    users, factor = np.arange(len(table))[:, None], np.zeros((len(table), 0, num_blocks), complex)
    left = table[:, columns - 1, row, row].real
    while not factor.size or left.max() > _RESIDUE:
        pivot = left.argmax(axis=1)[:, None]
        entries = table[users, column - column[pivot] + columns - 1, row, row[pivot]][:, None]
        new = entries - factor[users, :, pivot].conj() @ factor
        new /= np.sqrt(np.maximum(left[users, pivot], _RESIDUE))[:, None]
        factor, left = np.concatenate([factor, new], axis=1), left - np.abs(new[:, 0]) ** 2
    return factor.swapaxes(1, 2)


class Scattering(NamedTuple):
    """The statistics of uncorrelated paths.

    Attributes:
        delays: ``[K, paths]``.
        lags: ``[K, paths, lags]``, the real part of each path's correlation over 0, 1, ... symbols. A user's
            powers, at lag 0, sum to 1.
    """

    delays: np.ndarray
    lags: np.ndarray

    def lost_share(self, tile: Tile) -> np.ndarray:
        """Return each user's ``1 - E|mean of h over the tile|^2 / E|h|^2``."""
        apart = np.abs(np.subtract.outer(range(tile[0]), range(tile[0]))).ravel()
        in_time = self.lags[..., : tile[0]] @ np.bincount(apart) / len(apart)
        kept = np.sum(in_time * diric(2 * np.pi * self.delays, tile[1]) ** 2, axis=1)
        return np.clip(np.round(1 - kept, 14), 0, 1)

    def leaked_share(self) -> np.ndarray:
        """Return the share of each user's power that a real receiver would find on other subcarriers and symbols.

        A path that changes by d over the useful part of a symbol leaks ``E|d|^2 / 12``. One that comes after the
        cyclic prefix loses the part by which it is late.
        """
        powers, late = self.lags[..., 0], np.clip(self.delays - CYCLIC_PREFIX, 0, 1)
        change = 2 * (powers - self.lags[..., 1]) / (1 + CYCLIC_PREFIX) ** 2
        return np.sum(change / 12 + powers * (1 - (1 - late) ** 2), axis=1)
