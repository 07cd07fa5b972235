"""LTE's rate matching of the turbo code: 3GPP TS 36.212, 5.1.4.1, for a first transmission."""

import numpy as np

# Table 5.1.4-1 reverses the five bits of a column's number.
_COLUMNS = np.array([int(f"{column:05b}"[::-1], 2) for column in range(32)])
_DUMMY = -1


def sent_positions(k: int, n: int) -> np.ndarray:
    """Return which of the ``3k + 12`` bits of a codeword are sent, in order. Past that many, they repeat.

    Bit j of stream i is bit ``3j + i`` of the codeword, tail included.
    """
    rows = -(-(k + 4) // len(_COLUMNS))
    streams = np.full((3, rows * len(_COLUMNS)), _DUMMY)
    streams[:, -(k + 4) :] = np.arange(3 * k + 12).reshape(-1, 3).T
    streams[2] = np.roll(streams[2], -1)
    systematic, *parities = streams.reshape(3, rows, -1)[:, :, _COLUMNS].swapaxes(1, 2).reshape(3, -1)
    circle = np.roll(np.concatenate([systematic, np.stack(parities, 1).ravel()]), -2 * rows)
    return np.resize(circle[circle != _DUMMY], n)


def combine(llr: np.ndarray, sent: np.ndarray, length: int) -> np.ndarray:
    """Return the whole codeword's LLRs ``[packets, length]``, from those of the bits at the positions ``sent``."""
    whole = np.zeros((len(llr), length), llr.dtype)
    for start in range(0, len(sent), length):  # One turn of the circular buffer holds no bit twice.
        whole[:, sent[start : start + length]] += llr[:, start : start + length]
    return whole
