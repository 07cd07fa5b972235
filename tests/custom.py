"""A user's own parts, defined outside the package."""

import keras
import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder

import ncsim

saved = keras.saving.register_keras_serializable(package="custom")


class SingleUserDemapper(ncsim.Demapper):
    """Detects each user as if the others were white noise."""

    def log_posterior(self, y, no, log_prior):
        num_users, _, time = self.points.shape
        noise = (no + (num_users - 1) / time)[:, None, None]
        energy = tf.reduce_sum(tf.abs(self.points) ** 2, -1)
        match = tf.reduce_sum(tf.abs(tf.einsum("kmt,btn->bkmn", tf.math.conj(self.points), y)) ** 2, -1)
        return log_prior + match / (noise * (noise + energy)) - y.shape[-1] * tf.math.log(noise + energy)


@saved
class Rice(ncsim.Channel):
    """A direct path of random phase, with ``factor`` times the power of the scattered ones."""

    independent_blocks = True

    def __init__(self, correlation, factor=3.0):
        super().__init__(correlation)
        self.factor = factor

    def coefficients(self, rng, num_blocks, coherence_time):
        scattered = self.rayleigh(rng, num_blocks)
        direct = np.exp(2j * np.pi * rng.random(scattered.shape))
        return (np.sqrt(self.factor) * direct + scattered) / np.sqrt(1 + self.factor)


@saved
class Drifting(ncsim.Channel):
    """One draw for the whole frame, whose phase turns with each channel use."""

    def coefficients(self, rng, num_blocks, coherence_time):
        phases = np.exp(0.01j * np.arange(num_blocks * coherence_time))
        return self.rayleigh(rng, 1) * phases.reshape(num_blocks, 1, coherence_time, 1)


class BlockFading(sionna.phy.Block):
    """Uncorrelated Rayleigh fading on Sionna's generator."""

    def __init__(self, correlation):
        super().__init__()
        self.num_rx_ant = correlation.shape[1]

    def call(self, x, no):
        h = sionna.phy.utils.complex_normal([*x.shape[:-1], self.num_rx_ant], precision=self.precision)
        return sionna.phy.channel.AWGN(precision=self.precision)(tf.matmul(x, h, transpose_a=True), no)


@saved
class Repetition(ncsim.Code):
    """Each bit three times, in plain NumPy."""

    def __init__(self, k=20):
        super().__init__(k, 3 * k)

    def encode(self, bits):
        return np.tile(bits, 3)

    def decode_soft(self, llr):
        total = np.reshape(llr, (-1, 3, self.k)).sum(axis=1)
        return total, np.tile(total, 3) - llr


@saved
class Convolutional(ncsim.SionnaCode):
    """Sionna's convolutional code of rate 1/3."""

    def __init__(self, k=64, **kwargs):
        encoder = ConvEncoder(rate=1 / 3, constraint_length=5, terminate=True)
        super().__init__(encoder, ViterbiDecoder(encoder=encoder), k, **kwargs)


@saved
class Smooth(ncsim.Channel):
    """Five tones, up to ``turn`` radians a block, and faster for each further user."""

    def __init__(self, correlation, turn=0.1):
        super().__init__(correlation)
        self.turn = turn

    def block_factor(self, num_blocks, coherence_time):
        turns = self.turn * np.outer(1 + np.arange(len(self.correlation)), np.linspace(-0.5, 1, 5))
        return np.exp(1j * turns[:, None] * np.arange(num_blocks)[:, None]) / np.sqrt(5)

    def coefficients(self, rng, num_blocks, coherence_time):
        return np.einsum(
            "kbr,rktn->bktn", self.block_factor(num_blocks, coherence_time), self.rayleigh(rng, 5)
        )
