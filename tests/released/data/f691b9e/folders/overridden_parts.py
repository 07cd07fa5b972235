import functools

import numpy as np

import ncsim

POINTS, CORRELATION = ncsim.cube_split(2, 1), ncsim.uncorrelated(1, 2)


def negated(method):
    @functools.wraps(method)
    def wrapper(*args, **kwargs):
        return -method(*args, **kwargs)

    return wrapper


class Repetition(ncsim.Code):
    def __init__(self):
        super().__init__(20, 60)

    def encode(self, bits):
        return np.tile(bits, 3)

    def decode(self, llr):
        return self.decode_soft(llr)[0]

    def decode_soft(self, llr):
        total = np.reshape(llr, (-1, 3, 20)).sum(axis=1)
        return total, np.tile(total, 3) - llr


class Hasty(Repetition):
    def decode(self, llr):
        return llr[..., :20]

    def decode_soft(self, llr):
        return super().decode_soft(llr)


class Flipped(ncsim.GenieDemapper):
    call = negated(ncsim.GenieDemapper.call)


class Contrary(ncsim.Link):
    def receive(self, y, no, indices):
        return 1 - super().receive(y, no, indices)


class Weak(ncsim.RayleighBlockFading):
    def coefficients(self, rng, num_blocks, coherence_time):
        return 0.5 * self.rayleigh(rng, num_blocks)


def link(kind=ncsim.Link, channel=ncsim.RayleighBlockFading, demapper=ncsim.GenieDemapper, **more):
    return kind(ncsim.Mapper(POINTS), channel(CORRELATION), demapper(POINTS, CORRELATION), **more)


def links():
    draws, posterior, decode = link(seed=1), link(seed=2), link(code=Repetition(), num_passes=2, seed=3)
    draws.channel.rayleigh = negated(draws.channel.rayleigh)
    posterior.demapper.log_posterior = negated(posterior.demapper.log_posterior)
    decode.code.decode = negated(decode.code.decode)
    return {
        "corrected: assigned draws": draws,
        "corrected: assigned posterior": posterior,
        "corrected: assigned decode": decode,
        "corrected: decorated call": link(demapper=Flipped, seed=4),
        "corrected: two decoders": link(code=Hasty(), num_passes=2, seed=5),
        "two decoders in one pass": link(code=Hasty(), seed=6),
        "one decoder": link(code=Repetition(), num_passes=2, seed=7),
        "own receive": link(Contrary, seed=8),
        "own noise": link(extra_noise=0.1, seed=10),
        "own draws": link(channel=Weak, seed=9),
    }
