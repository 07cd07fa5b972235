import numpy as np

import ncsim


class Rice(ncsim.Channel):
    independent_blocks = True

    def __init__(self, correlation, factor=3.0):
        super().__init__(correlation)
        self.factor = factor

    def coefficients(self, rng, num_blocks, coherence_time):
        return (np.sqrt(self.factor) + self.rayleigh(rng, num_blocks)) / np.sqrt(1 + self.factor)


class Repetition(ncsim.Code):
    def __init__(self, k=20):
        super().__init__(k, 3 * k)

    def encode(self, bits):
        return np.tile(bits, 3)

    def decode(self, llr):
        return np.reshape(llr, (-1, 3, self.k)).sum(axis=1)


class Matched(ncsim.Demapper):
    def log_posterior(self, y, no, log_prior):
        return log_prior + np.sum(np.abs(np.einsum("kmt,btn->bkmn", np.conj(self.points), y)) ** 2, -1)


class Doubting(Matched):
    def call(self, y, no, prior=None):
        return -super().call(y, no, prior)
