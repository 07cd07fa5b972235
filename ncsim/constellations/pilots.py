"""Constellations of Gray-labelled QAM with orthogonal pilots, which come before it or lie on top of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncsim.constellations.constellation import Constellation, check_sizes, check_users_fit
from ncsim.constellations.grids import gray_rank
from ncsim.constellations.precoding import random_spaces
from ncsim.support import InputError, checks

QAM_ORDERS = tuple(2**bits for bits in range(1, 9))
# Points that went through single precision or a text file still count as the same constellation.
_TOLERANCE = 1e-5


def qam_sides(order: int) -> tuple[int, int]:
    """Return the numbers of real and of imaginary levels: a square, or a rectangle twice as wide as high."""
    if checks.integer("qam_order", order) not in QAM_ORDERS:
        raise InputError(f"qam_order must be one of {', '.join(map(str, QAM_ORDERS))}, got {order}")
    height = 2 ** ((int(order).bit_length() - 1) // 2)
    return int(order) // height, height


def gray_qam(order: int) -> np.ndarray:
    """Return ``[order]`` points of mean energy 1.

    A label is the Gray code of the real level, counted from the lowest, then that of the imaginary level.
    """
    real, imag = (2 * gray_rank(np.arange(side)) + 1 - side for side in qam_sides(order))
    points = (real[:, None] + 1j * imag).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def _for_each_user(value: Any, num_users: int, demand: str) -> Any:
    """Return each user's value, from one for all or one for each. ``demand`` starts the refusal."""
    listed = isinstance(value, list | tuple | np.ndarray) and np.iterable(value)
    values = value if listed else [value] * num_users
    if len(values) != num_users:
        raise InputError(f"{demand}, or one for each of {num_users} users, got {len(values)}")
    return values


def pilot_constellation(num_users: int, coherence_time: int, qam_order: int | Sequence[int]) -> Constellation:
    """Return K users that each send one pilot and then T - K QAM symbols, of one order or of one a user.

    User k sends ``sqrt(K/T)`` in channel use k, nothing in the other first K, and QAM of mean energy ``1/T``
    in each of the rest. A label is the labels of its QAM symbols in the order sent, so
    ``B = (T - K) log2(qam_order)``. The points have unit energy only on average.
    """
    check_users_fit(num_users, coherence_time)
    orders = _for_each_user(qam_order, num_users, "qam_order must be one order")
    alphabets, length = [gray_qam(order) for order in orders], int(coherence_time - num_users)
    num_bits = length * (int(max(orders)).bit_length() - 1)
    if num_bits > checks.MAX_BITS:
        raise InputError(
            f"T-K = {length} symbols of {max(orders)}-QAM make {num_bits} bits a user, past the limit of "
            f"{checks.MAX_BITS}: take a smaller qam_order or a shorter coherence time"
        )
    users: Any = []
    for pilot, qam in zip(np.sqrt(num_users) * np.eye(num_users), alphabets, strict=True):
        data = qam[np.indices([len(qam)] * length).reshape(length, -1).T]
        users.append(np.hstack([np.tile(pilot, (len(data), 1)), data]) / np.sqrt(coherence_time))
    return Constellation(users)


def check_pilot_share(name: str, value: Any) -> float:
    """Return the share of a point's energy that its pilot takes."""
    if not 0 <= checks.number(name, value) < 1:
        raise InputError(f"{name} must lie in [0, 1), got {value!r}")
    return float(value)


def superimposed(
    num_users: int, coherence_time: int, num_bits: int | Sequence[int], pilot_share: float = 0.1
) -> Constellation:
    """Return K users that send QAM with a weak pilot on top, for a receiver that tracks the channel.

    A user's B bits, one number for all or one for each, are spread evenly over ``n = min(T, ceil(B/2))`` symbols of
    equal energy. User k sends those from channel use ``floor(k T / K)`` on, cyclically, or from the first if n = T.
    Its pilot is column k of the unitary DFT, and takes the share ``pilot_share`` of the energy.
    """
    check_sizes(num_users, coherence_time)
    checks.integer("the number of users K, whose pilots are orthogonal,", num_users, 1, coherence_time)
    share, time, users = check_pilot_share("pilot_share", pilot_share), int(coherence_time), list[Any]()
    sizes = _for_each_user(num_bits, num_users, "num_bits must be one number")
    for k, bits in enumerate(checks.integer("num_bits", size, 1, checks.MAX_BITS) for size in sizes):
        count = min(time, -(-bits // 2))
        data = np.roll(_qam_words(bits, count, time), k * time // num_users * (count < time), axis=1)
        pilot = np.exp(-2j * np.pi * k * np.arange(time) / time)
        users.append(np.sqrt((1 - share) / count) * data + np.sqrt(share / time) * pilot)
    return Constellation(users)


def pilot_sequences(
    num_users: int,
    coherence_time: int,
    num_bits: int,
    length: int | None = None,
    pilot_share: float | None = None,
    seed: int = 0,
) -> Constellation:
    """Return K users that each send a random pilot sequence of their own, and then QAM. K may exceed T.

    The pilot takes ``length`` channel uses, by default those that 4-QAM leaves, and ``pilot_share`` of the energy, by
    default ``length / T``. The B bits are spread evenly over the other uses, which all users share.
    """
    check_sizes(num_users, coherence_time, 2 ** checks.integer("num_bits", num_bits, 1, checks.MAX_BITS))
    length = max(1, coherence_time - -(-num_bits // 2)) if length is None else length
    rest = coherence_time - checks.integer("the pilots' length", length, 1, coherence_time - 1)
    share = length / coherence_time if pilot_share is None else check_pilot_share("pilot_share", pilot_share)
    data = np.sqrt((1 - share) / min(rest, num_bits)) * _qam_words(num_bits, min(rest, num_bits), rest)
    pilots = np.sqrt(share) * random_spaces(num_users, length, 1, seed).swapaxes(1, 2)
    return Constellation(np.pad(pilots, [(0, 0), (0, 0), (0, rest)]) + np.pad(data, [(0, 0), (length, 0)]))


def _qam_words(bits: int, count: int, length: int) -> np.ndarray:
    """Return ``[2^bits, length]``: the bits spread evenly over ``count`` symbols of mean energy 1, and then zeros."""
    alphabets = [gray_qam(2 ** len(part)) for part in np.array_split(range(bits), count)]
    words = np.stack(np.meshgrid(*alphabets, indexing="ij"), -1).reshape(-1, count)
    return np.pad(words, [(0, 0), (0, length - count)])


def pilot_qam_orders(constellation: Constellation, needed_by: str = "this receiver") -> tuple[int, ...]:
    """Return each user's QAM order in a pilot constellation, judged by its points alone; refuse any other."""
    num_users, _, time = constellation.points.shape
    order_of = {order ** max(time - num_users, 0): order for order in QAM_ORDERS}
    odd_sizes = [size for size in constellation.sizes if size not in order_of]
    if odd_sizes:
        cause = f"T-K = {time - num_users} QAM symbols do not make {odd_sizes[0]} points"
    else:
        orders = tuple(order_of[size] for size in constellation.sizes)
        expected = pilot_constellation(num_users, time, orders)
        if np.abs(constellation.points - expected.points).max() <= _TOLERANCE:
            return orders
        cause = "its points are not orthogonal pilots followed by Gray QAM"
    raise InputError(
        f"{needed_by} needs a pilot constellation, and {constellation} is none: {cause}. Take "
        "ncsim.pilot_constellation(...) (--constellation pilot), or a non-coherent demapper such as EP"
    )
