"""``RayleighBlockFading`` in NumPy, with the layer's very draws, so that a design needs no TensorFlow."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ncsim.fading.correlation import square_roots


class Rayleigh(NamedTuple):
    """As much of a ``Channel`` as a design uses."""

    correlation: np.ndarray

    def extra_noise(self, num_blocks: int, coherence_time: int) -> float:
        return 0.0

    def __call__(self, x: np.ndarray, no: float, seeds: np.ndarray) -> np.ndarray:
        users, size = x.shape[2], (x.shape[1], sum(x.shape[2:]), self.correlation.shape[1])
        white = _normals(seeds.tobytes(), int(np.prod(size))).reshape(-1, *size)
        h = square_roots(self.correlation) @ white[:, :, :users, :, None]
        return x.swapaxes(2, 3) @ h[..., 0] + no**0.5 * white[:, :, users:]


@functools.lru_cache(maxsize=8)  # Every score meets the same draws.
def _normals(seeds: bytes, count: int) -> np.ndarray:
    """Return the ``[seeds, count]`` draws of CN(0, 1) that ``tf.random.stateless_normal`` makes, by Box and Muller."""
    words, numbers = np.frombuffer(seeds, "u4").reshape(-1, 4, 1).swapaxes(0, 1), np.arange(count)
    first, second, *start = _philox(words, 0x3EC8F720, 0x02461E29)
    a, b, c, d = _philox([numbers, 0 * numbers, *start], first, second)
    u, v = (((high & 0xFFFFF) << 32 | low) * 2.0**-52 for high, low in ((a, b), (c, d)))
    return np.sqrt(-np.log(np.maximum(u, 1e-7))) * 1j * np.exp(-2j * np.pi * v)


def _philox(counter: Any, first: Any, second: Any) -> list[np.ndarray]:
    """Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), on four words of a counter and two of a key."""
    a, b, c, d = (each.astype(np.uint64) for each in counter)
    for _ in range(10):
        p, q = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = q >> 32 ^ b ^ first, q % 2**32, p >> 32 ^ d ^ second, p % 2**32
        first, second = (first + 0x9E3779B9) % 2**32, (second + 0xBB67AE85) % 2**32
    return [a, b, c, d]
