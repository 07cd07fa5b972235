"""Design the 2^14 points of `--constellation designed --users 1 --coherence-time 7 --bits 14`, for four antennas.

python scripts/design_one_user.py [--effort 1] [--seed 0] [--out FILE]

A point is a polynomial in its bits, taken as signs, so that a few hundred coefficients move all the points. The
objective is the information in exact LLRs when some of a label's bits are known: none stands for the first pass of
detection and decoding, and half for a late one. The file holds the coefficients, as ``ncsim.designed`` reads them.
On these points, the LDPC code did worse than the turbo code.
"""

import argparse
from typing import Any

import numpy as np

import ncsim
from ncsim.constellations.pilots import gray_qam

BITS, TIME, ANTENNAS, MOST_KNOWN, PILOT_SHARE = 14, 7, 4, 7, 0.2
#: The noise variance at an Eb/N0 of -0.2 dB, with 1008 bits in 95 blocks.
NO = 10**0.02 * 95 / 1008
#: The polynomial's degree, the steps, their size and their blocks. Cubic terms from the start would only add noise.
STAGES = ((2, 8000, 0.01, 96), (3, 8000, 0.003, 256))
LABELS = np.arange(2**BITS)
DEGREES = np.array([label.bit_count() for label in LABELS.tolist()])

tf = ncsim.import_tensorflow()


def start() -> np.ndarray:
    """Return a pilot, a 16-QAM symbol and five 4-QAM symbols."""
    alphabets = [2**0.5 * gray_qam(16), *[gray_qam(4)] * 5]
    data = np.stack(np.meshgrid(*alphabets, indexing="ij"), -1).reshape(2**BITS, -1)
    return np.hstack([np.full((2**BITS, 1), PILOT_SHARE**0.5), data * ((1 - PILOT_SHARE) / 7) ** 0.5])


def outer(columns: Any) -> Any:
    """Return ``columns columns^H`` as the sum of its real and imaginary parts, which keeps inner products."""
    a, b = tf.math.real(columns), tf.math.imag(columns)
    product = (a + b)[:, :, None] * a[:, None] + (b - a)[:, :, None] * b[:, None]
    return tf.reshape(tf.reduce_sum(product, -1), [-1, TIME**2])


@tf.function(jit_compile=True, autograph=False)
def gradient(parts: Any, sent: Any, h: Any, noise: Any) -> Any:
    """Return the slope of a bit's mean information, if the points ``[M, 2 T]`` are all that the known bits leave."""
    points, size = tf.complex(parts[:, ::2], parts[:, 1::2])[:, :, None], parts.shape[0]
    y, variance = tf.gather(points, sent) * h + noise, NO + tf.reduce_sum(parts**2, 1)
    scores = tf.matmul(outer(y), outer(points) / (NO * variance[:, None]), transpose_b=True)
    scores -= ANTENNAS * tf.math.log(variance)
    floor = tf.stop_gradient(tf.reduce_max(scores, 1, keepdims=True)) - 40
    ones = LABELS[:size, None] >> np.arange(size.bit_length() - 1) & 1
    having = tf.constant(np.hstack([ones, 1 - ones]), tf.float32)
    logs = tf.math.log(tf.nn.softmax(tf.maximum(scores, floor)) @ having)
    return tf.gradients(tf.reduce_mean(tf.gather(having, sent) * logs), parts)[0]


def design(effort: float, seed: int) -> np.ndarray:
    """Return the coefficients ``[M, T]``. Row j multiplies the signs of the bits that are set in j."""
    rng, points = np.random.default_rng(seed), start().view(float)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(0, 0.5**0.5, (*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]

    for degree, steps, rate, blocks in STAGES:
        terms, steps = np.flatnonzero(degree >= DEGREES), round(effort * steps)
        signs = (1 - 2 * (DEGREES[LABELS[:, None] & terms] % 2)).astype(np.float32)
        # A degree with many terms takes smaller steps.
        found, sizes = (
            signs.T @ points / len(points),
            rate * np.bincount(DEGREES)[DEGREES[terms], None] ** -0.5,
        )
        mean, square = np.zeros_like(found), np.zeros_like(sizes)
        for step in range(1, steps + 1):  # Adam, on the sphere of mean energy 1.
            known = np.sum(1 << rng.choice(BITS, rng.integers(MOST_KNOWN + 1), replace=False))
            rows = signs[LABELS & known == rng.choice(LABELS) & known]
            sent, h = rng.integers(len(rows), size=blocks), normal(blocks, 1, ANTENNAS)
            noise = NO**0.5 * normal(blocks, TIME, ANTENNAS)
            slope = rows.T @ gradient(rows @ found.astype(np.float32), sent, h, noise).numpy()
            slope = slope - np.sum(slope * found) * found
            mean += 0.1 * (slope - mean)
            square += max(0.01, 1 / step) * (np.mean(slope**2, axis=1, keepdims=True) - square)
            found += np.cos(np.pi / 2 * step / steps) ** 2 * sizes * mean / np.sqrt(square)
            found /= np.linalg.norm(found)
        points = signs @ found
    coefficients = np.zeros((2**BITS, TIME), np.complex64)
    coefficients[terms] = found.view(complex)
    return coefficients


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the number of steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="designed-K1-T7-B14.npz")
    given = parser.parse_args()
    np.savez_compressed(given.out, coefficients=design(given.effort, given.seed))
