"""Received blocks from users' files."""

import itertools
import warnings

import numpy as np

from ncsim.files.arrays import opened
from ncsim.files.axes import ambiguous, arrange
from ncsim.files.variables import Role
from ncsim.support import InputError, checks
from ncsim.support.disk import PathLike

_ROLE = Role("", ("y",))
_USUAL_ORDERS = {2: ["TN"], 3: ["BTN", "TNB"]}
_LEGEND = "B blocks, T channel uses, N antennas"
# A longer axis is taken for the antennas only if the file has no other reading.
_USUAL_ANTENNAS = 64


def load_blocks(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | None = None,
    coherence_time: int | None = None,
    num_rx_ant: int | None = None,
) -> np.ndarray:
    """Return the ``[blocks, T, N]`` received signal in a file, unscaled.

    Args:
        path: ``[blocks, T, N]``, ``[T, N, blocks]``, or a table with a column for each antenna.
        variable: the array to take from a file that has several.
        axes: the file's order of B (blocks), T and N, such as "BTN", "TNB" or "NT".
        coherence_time: T, if known. It settles the axes, and cuts a table into blocks.
        num_rx_ant: N, if known.
    """
    if coherence_time is not None:
        checks.integer("coherence_time", coherence_time, 1, checks.MAX_COHERENCE_TIME)
    if num_rx_ant is not None:
        checks.integer("num_rx_ant", num_rx_ant, 1, checks.MAX_ANTENNAS)
    with opened(path) as file:
        array = file.array(variable, _ROLE)
        if array.ndim not in _USUAL_ORDERS:
            raise InputError(f"expected the shape [blocks, T, N] or [T, N], got {list(array.shape)}")
        orders = _USUAL_ORDERS[array.ndim] if axes is None else [axes]
        readings = [_read(array, order, coherence_time) for order in orders]
        fitting = [blocks for blocks in readings if _fits(blocks, coherence_time, num_rx_ant)]
        if not fitting:
            time = f"T={coherence_time}" if coherence_time else f"T<={checks.MAX_COHERENCE_TIME}"
            antennas = f"N={num_rx_ant}" if num_rx_ant else f"N<={checks.MAX_ANTENNAS}"
            others = " or ".join(
                _ROLE.option("axes", order)
                for order in map("".join, itertools.permutations("BTN"[-array.ndim :]))
                if _fits(_read(array, order, coherence_time), coherence_time, num_rx_ant)
            )
            raise InputError(
                f"the shape {list(array.shape)}, read as {' or '.join(orders)} ({_LEGEND}), holds no whole "
                f"blocks with {time} and {antennas}: check those sizes{others and f', or give {others}'}"
            )
        fitting = [blocks for blocks in fitting if blocks.shape[2] <= _USUAL_ANTENNAS] or fitting
        # Blocks come first in NumPy, as everywhere in ncsim, but either order is usual in MATLAB.
        if len(fitting) > 1 and file.format == "MATLAB":
            raise ambiguous(array.shape, orders, _LEGEND, _ROLE)
    if not array.imag.any():
        warnings.warn(f"{path} holds no imaginary parts; read as real samples", stacklevel=2)
    return fitting[0]


def _read(array: np.ndarray, order: str, coherence_time: int | None) -> np.ndarray:
    """Return ``[blocks, T, N]``. A table's one long run of channel uses is cut into blocks, if they come out even."""
    blocks = arrange(array, order, "BTN", _ROLE)
    if array.ndim > 2 or not coherence_time or len(blocks) > 1 or blocks.shape[1] % coherence_time:
        return blocks
    return blocks.reshape(-1, coherence_time, blocks.shape[2])


def _fits(blocks: np.ndarray, coherence_time: int | None, num_rx_ant: int | None) -> bool:
    _, time, antennas = blocks.shape
    within_limits = time <= checks.MAX_COHERENCE_TIME and antennas <= checks.MAX_ANTENNAS
    return within_limits and coherence_time in (None, time) and num_rx_ant in (None, antennas)
