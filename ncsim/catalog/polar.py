"""Where the bits of 5G's uplink polar code go: 3GPP TS 38.212, 5.2.1, 5.3.1, 5.4.1 and 6.3.1.

Sionna's own construction freezes other positions at some sizes, and has neither parity-check bits nor segments.
This one loads no TensorFlow, since a curve's key depends on whether the two differ.
"""

import functools
import importlib.util
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Table 5.4.1.1-1.
_SUB_BLOCKS = np.r_[0, 1, 2, 4, 3, 5:8, np.arange(8, 24).reshape(2, 8).T.ravel(), 24:27, 28, 27, 29:32]
_MIN_SIZE, _MAX_SIZE = 32, 1024
_CHECKS, _REGISTER = 3, 5


class Layout(NamedTuple):
    """The segments of a packet, which are all coded alike.

    Attributes:
        segments: 1 or 2. With 2, an odd k takes a zero in front, and an odd n a zero at the end.
        crc: the length of a segment's CRC.
        size: N, the length of the mother code.
        data: the inputs of the mother code that take the segment and its CRC, in order.
        checks: the inputs that are parity checks, and for each the inputs that it sums. One that sums none is frozen.
        selected: the outputs of the mother code that are sent, before the channel interleaver.
        shortened: whether the other outputs are always 0.
    """

    segments: int
    crc: int
    size: int
    data: np.ndarray
    checks: dict[int, np.ndarray]
    selected: np.ndarray
    shortened: bool

    @property
    def sent(self) -> np.ndarray:
        """The selected outputs, after the channel interleaver."""
        return self.selected[channel_order(len(self.selected))]

    @property
    def zeros(self) -> np.ndarray:
        """Whether each output is always 0, and so not sent."""
        return self.shortened & ~np.isin(np.arange(self.size), self.selected)


def crc_length(k: int) -> int:
    """Return the bits of the CRC for a packet of k bits."""
    return 6 if k < 20 else 11


def layout(k: int, n: int) -> Layout:
    """Return the code of these lengths. Where n has no room for the standard's checks or segments, it has none."""
    crc = crc_length(k)
    segments = 2 if (k >= 1013 or (k >= 360 and n >= 1088)) and math.ceil(k / 2) + crc <= n // 2 else 1
    bits, sent = math.ceil(k / segments) + crc, n // segments
    num_checks = _CHECKS if k < 20 and bits + _CHECKS <= sent else 0

    size = 1 << (sent - 1).bit_length()
    if 16 * sent <= 9 * size and 16 * bits < 9 * sent:
        size //= 2
    size = max(min(size, 1 << (8 * bits - 1).bit_length(), _MAX_SIZE), _MIN_SIZE)
    order, shortened = _sub_block_order(size), sent < size and 16 * bits > 7 * sent
    if sent >= size:
        selected, frozen = np.resize(order, sent), order[:0]
    elif shortened:
        selected, frozen = order[:sent], order[sent:]
    else:
        selected, frozen = order[-sent:], np.r_[order[:-sent], : _leading_frozen(size, sent)]

    used = _most_reliable(bits + num_checks, size, frozen)
    places = used[:num_checks].copy()
    if num_checks and sent - bits + 3 > 192:
        # The most reliable of the lightest rows. Row i of the transform weighs 2 to the power of the ones in i.
        places[-1] = min(used[num_checks:][::-1].tolist(), key=int.bit_count)
    data = np.setdiff1d(used, places)
    sums = {int(place): data[(data < place) & ((place - data) % _REGISTER == 0)] for place in places}
    checks = {place: summed for place, summed in sums.items() if len(summed)}
    return Layout(segments, crc, size, data, checks, selected, shortened)


def channel_order(length: int) -> np.ndarray:
    """Return the triangular interleaver of 5.4.1.3, which writes by rows and reads by columns."""
    side = math.ceil((math.sqrt(8 * length + 1) - 1) / 2)
    rows, diagonals = np.triu_indices(side)
    return np.argsort((diagonals - rows)[:length], kind="stable")


def differs_from_sionnas(k: int, n: int) -> bool:
    """Return whether Sionna 1.2's ``Polar5GEncoder`` gives other codewords."""
    code = layout(k, n)
    if code.segments > 1 or code.checks:
        return True
    frozen = np.setdiff1d(np.arange(code.size), code.selected)
    if n < code.size and not code.shortened:
        # It interleaves only as many sub-blocks as it punctures, and freezes one leading input too few.
        punctured = _sub_block_order(32 * math.ceil(len(frozen) / 32))[: len(frozen)]
        frozen = np.r_[punctured, : _leading_frozen(code.size, n) - 1]
    return set(_most_reliable(len(code.data), code.size, frozen)) != set(code.data)


def _sub_block_order(size: int) -> np.ndarray:
    return np.arange(size).reshape(32, -1)[_SUB_BLOCKS].ravel()


def _leading_frozen(size: int, sent: int) -> int:
    return math.ceil(3 * size / 4 - sent / 2 if 4 * sent >= 3 * size else 9 * size / 16 - sent / 4)


def _most_reliable(count: int, size: int, frozen: np.ndarray) -> np.ndarray:
    """Return that many inputs, by rising reliability."""
    ranking = _ranking()
    return ranking[(ranking < size) & ~np.isin(ranking, frozen)][-count:]


@functools.cache
def _ranking() -> np.ndarray:
    """Return Table 5.3.1.2-1 from Sionna's copy. Importing Sionna for it would load TensorFlow."""
    folder = Path(getattr(importlib.util.find_spec("sionna"), "origin", "")).parent
    return np.loadtxt(folder / "phy/fec/polar/codes/polar_5G.csv", int, delimiter=";", usecols=1)
