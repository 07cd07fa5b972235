"""The vector symbols of every user."""

import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ncsim.support import InputError, checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Constellation:
    """The points of K users, each a vector of T channel uses.

    Row i of a user carries the label i, most significant bit first. Each user is scaled to a mean
    energy of 1, with a warning if that changes it. A constellation cannot be changed once made.

    Args:
        points: ``[K, M, T]``; ``[M, T]`` for one user; or a list of K arrays ``[M_k, T]`` for users
            of different sizes, which ``points`` then pads with zero rows.
    """

    def __init__(self, points: ArrayLike) -> None:
        users = [_unit_energy(user, k) for k, user in enumerate(_split_users(points))]
        self._sizes = tuple(len(user) for user in users)
        self._points = np.zeros((len(users), max(self._sizes), users[0].shape[1]), np.complex128)
        for padded, user in zip(self._points, users, strict=True):
            padded[: len(user)] = user
        self._points.flags.writeable = False

    @property
    def points(self) -> np.ndarray:
        """``[K, M, T]`` complex128, where M is the size of the largest user."""
        return self._points

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of points of each user."""
        return self._sizes

    @property
    def users(self) -> list[np.ndarray]:
        """Each user's ``[M_k, T]`` points, without padding."""
        return [user[:size] for user, size in zip(self._points, self._sizes, strict=True)]

    @property
    def num_users(self) -> int:
        """K."""
        return self._points.shape[0]

    @property
    def num_points(self) -> int:
        """M, the size of the largest user."""
        return self._points.shape[1]

    @property
    def coherence_time(self) -> int:
        """T."""
        return self._points.shape[2]

    @property
    def has_labels(self) -> bool:
        """Whether every size is a power of two, so that the points carry bits."""
        return all(size & (size - 1) == 0 for size in self._sizes)

    @property
    def user_bits(self) -> tuple[int, ...]:
        """The bits a symbol of each user. Refused unless ``has_labels``."""
        if not self.has_labels:
            size = next(size for size in self._sizes if size & (size - 1))
            raise InputError(
                f"a constellation of {size} points carries no bits, since {size} is no power of two: "
                "work with symbols, uncoded, or take 2^B points"
            )
        return tuple(size.bit_length() - 1 for size in self._sizes)

    @property
    def num_bits(self) -> int:
        """B, the bits a symbol of the largest user."""
        return max(self.user_bits)

    @property
    def point_mask(self) -> np.ndarray:
        """``[K, M]``: True for a point, False for padding."""
        return np.arange(self.num_points) < np.array(self._sizes)[:, None]

    @property
    def bit_mask(self) -> np.ndarray:
        """``[K, B]``: True for a bit, False for the padding that follows a smaller user's bits."""
        return np.arange(self.num_bits) < np.array(self.user_bits)[:, None]

    @property
    def bit_weights(self) -> np.ndarray:
        """``[K, B]``: what each bit adds to the index of a point; 0 for padding."""
        shifts = np.array(self.user_bits)[:, None] - 1 - np.arange(self.num_bits)
        return np.where(self.bit_mask, 2 ** np.maximum(shifts, 0), 0)

    @property
    def labels(self) -> np.ndarray:
        """``[K, M, B]``: the bits of each point; 0 for padding."""
        bits = (np.arange(self.num_points)[:, None] & self.bit_weights[:, None, :]) > 0
        return (bits & self.point_mask[..., None]).astype(np.int8)

    def of_users(self, users: Iterable[int]) -> "Constellation":
        """Return the points of these users alone."""
        return Constellation([self._points[k, : self._sizes[k]] for k in users])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz or .mat file that ``load_constellation`` reopens bit for bit.

        A .npy or .csv file takes the bare points, for other programs.
        """
        from ncsim.constellations.storage import save_constellation

        save_constellation(self._points, self._sizes, path)

    def plot(self) -> "Figure":
        """Return a figure of each user's energy in each channel use, and of the distances between points."""
        from ncsim.constellations.display import plot

        return plot(self.users)

    def _repr_html_(self) -> str:
        from ncsim.constellations.display import html

        return html(self.users, repr(self))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constellation):
            return NotImplemented
        return self._sizes == other._sizes and np.array_equal(self._points, other._points)

    def __hash__(self) -> int:
        return hash((self._sizes, self.coherence_time))

    def __reduce__(self) -> tuple[Any, ...]:
        return Constellation, (self.users,)

    def __repr__(self) -> str:
        size = self.num_points if len(set(self._sizes)) == 1 else self._sizes
        return f"Constellation(K={self.num_users}, M={size}, T={self.coherence_time})"


def as_constellation(value: Constellation | ArrayLike) -> Constellation:
    """Return ``value`` if it is a constellation, else the constellation with those points."""
    return value if isinstance(value, Constellation) else Constellation(value)


def check_sizes(num_users: int, coherence_time: int, num_points: int = 2) -> None:
    """Refuse sizes past the limits."""
    checks.integer("the number of users K", num_users, 1, checks.MAX_USERS)
    checks.integer("the coherence time T", coherence_time, 2, checks.MAX_COHERENCE_TIME)
    checks.integer("the number of points M", num_points, 2, checks.MAX_POINTS)
    checks.integer("the size K M T", int(num_users) * int(coherence_time) * num_points, 1, checks.MAX_ENTRIES)


def check_users_fit(num_users: int, coherence_time: int) -> None:
    """Refuse sizes that leave no channel use to share, once each user has one of its own."""
    check_sizes(num_users, coherence_time)
    if coherence_time <= num_users:
        raise InputError(
            f"these points need a coherence time above the number of users (T > K), got T={coherence_time} and "
            f"K={num_users}: for more users, take ncsim.signatures (--precoder-type random) or sequences"
        )


def _split_users(points: Any) -> list[np.ndarray]:
    if isinstance(points, list | tuple) and points and all(getattr(p, "ndim", 0) == 2 for p in points):
        users = [checks.complex_array("points", user) for user in points]
    else:
        array = checks.complex_array("points", points)
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(f"points must have shape [K, M, T] or [M, T], got {list(array.shape)}")
        users = list(array) if array.ndim == 3 else [array]
    lengths = [user.shape[1] for user in users]
    if len(set(lengths)) > 1:
        raise InputError(f"all users need the same coherence time T, got {lengths}")
    for user in users:
        check_sizes(len(users), lengths[0], len(user))
    return users


def _unit_energy(points: np.ndarray, user: int) -> np.ndarray:
    peak = np.abs(points).max()
    if peak == 0:
        raise InputError(f"all points of user {user} are zero")
    rms = peak * np.sqrt(np.sum(np.abs(points / peak) ** 2) / len(points))
    if abs(rms - 1) > 1e-5:
        warnings.warn(f"user {user} has mean energy {rms**2:.6g}; normalised to 1", stacklevel=2)
    # Points that are already normalised stay bit for bit, so that saving and loading changes nothing.
    return points if abs(rms - 1) < 1e-12 else points / rms
