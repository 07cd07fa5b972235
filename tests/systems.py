"""The constellations and correlations that the demapper tests run on."""

import functools
from typing import NamedTuple

import numpy as np

import ncsim
from ncsim.catalog import demappers as catalog
from tests import paper


class System(NamedTuple):
    constellation: object
    correlation: np.ndarray

    def draw(self, snr_db, blocks, seed=0):
        """Return y, no and the indices sent."""
        no = 10 ** (-snr_db / 10) / self.constellation.coherence_time
        y, indices = paper.draw(self.constellation.users, self.correlation, no, blocks, seed)
        return y, no, indices

    def demapper(self, name, **arguments):
        model = ncsim.RayleighBlockFading(self.correlation) if name == "ep-track" else self.correlation
        return getattr(ncsim, catalog.entry(name).class_name)(self.constellation, model, **arguments)


def random_constellation(sizes, time, seed):
    """Points of unequal energy that span all of C^T."""
    rng = np.random.default_rng(seed)
    users = [rng.standard_normal((size, time)) + 1j * rng.standard_normal((size, time)) for size in sizes]
    return ncsim.Constellation([user / np.sqrt(np.sum(np.abs(user) ** 2) / len(user)) for user in users])


def precoded(dim, num_bits, num_users, precoder_type=1):
    return ncsim.precoded(ncsim.cube_split(dim, num_bits), num_users, precoder_type)


def _rotated(constellation):
    time = constellation.coherence_time
    return ncsim.Constellation(constellation.points @ np.fft.fft(np.eye(time), norm="ortho"))


_BUILDERS = {
    "paper": lambda: (precoded(4, 4, 3), ncsim.uncorrelated(3, 4)),
    "paper-correlated": lambda: (precoded(4, 4, 3), ncsim.local_scattering(4, [-0.9, 0.2, 2.3])),
    "one-user": lambda: (ncsim.cube_split(3, 5), ncsim.local_scattering(3, [0.4])),
    "one-antenna": lambda: (precoded(3, 3, 2), ncsim.uncorrelated(2, 1)),
    "eight-correlated": lambda: (precoded(3, 3, 2), ncsim.local_scattering(8, [1.4, -0.3])),
    "many-antennas": lambda: (precoded(2, 2, 2), ncsim.uncorrelated(2, 9, gains=[1.5, 0.4])),
    "low-rank": lambda: (
        precoded(2, 2, 2),
        ncsim.local_scattering(14, [0.1, 0.3], angular_spread=0.02, gains=[1.5, 0.4]),
    ),
    "unequal-gains": lambda: (precoded(4, 3, 3, 2), ncsim.uncorrelated(3, 5, gains=[4.0, 1.0, 0.3])),
    "unequal-energy": lambda: (
        random_constellation((8, 8), 3, 1),
        ncsim.local_scattering(2, [0.1, 1.0], gains=[2, 0.5]),
    ),
    "rotated": lambda: (
        _rotated(precoded(3, 3, 3)),
        ncsim.local_scattering(3, [0.1, 1.0, -1.0], angular_spread=0.5),
    ),
    "unequal-sizes": lambda: (
        ncsim.precoded([ncsim.cube_split(3, bits) for bits in (3, 5, 1)]),
        ncsim.uncorrelated(3, 4),
    ),
    "pilots": lambda: (
        ncsim.pilot_constellation(2, 4, 4),
        ncsim.local_scattering(3, [-0.5, 0.9], angular_spread=0.4),
    ),
}
NAMES = list(_BUILDERS)


@functools.cache
def system(name):
    return System(*_BUILDERS[name]())


def told(demapper, indices):
    """The keyword argument that the genie needs and the others refuse."""
    return {"indices": indices} if demapper.needs_indices else {}
