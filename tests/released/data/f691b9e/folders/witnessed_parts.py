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
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.scale = self.add_weight(shape=(), initializer="ones", dtype="float64")

    def log_posterior(self, y, no, log_prior):
        match = np.sum(np.abs(np.einsum("kmt,btn->bkmn", np.conj(self.points), y)) ** 2, -1)
        return log_prior + self.scale.numpy() * match


class Doubting(Matched):
    def call(self, y, no, prior=None):
        return -super().call(y, no, prior)


class Deaf(ncsim.Link):
    def receive(self, y, no, indices=None):
        return super().receive(y * np.array([1, 0]), no, indices)


def trained(constellation, correlation, **kwargs):
    demapper = Matched(constellation, correlation, **kwargs)
    demapper.scale.assign(0.5)
    return demapper


def links():
    points, correlation = ncsim.precoded(ncsim.cube_split(3, 3), 2), ncsim.uncorrelated(2, 2)
    double = {"precision": "double"}
    parts = ncsim.Mapper(points, **double), ncsim.RayleighBlockFading(correlation, **double)
    return {"deaf": Deaf(*parts, trained(points, correlation, **double), seed=2)}
