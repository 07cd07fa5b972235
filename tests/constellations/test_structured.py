import math
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import ncsim
from ncsim.campaign import Experiment

SIZES = [(2, [3, 2]), (3, [2, 1, 2, 1]), (3, [1, 1, 1, 0]), (4, [1, 0, 1, 0, 0, 0]), (4, [1] * 6)]


def levels(label, widths):
    bits = iter(f"{label:0{sum(widths)}b}")
    words = [int("0" + "".join(next(bits) for _ in range(width)), 2) for width in widths]
    return [[n ^ (n >> 1) for n in range(2**w)].index(word) for w, word in zip(widths, words, strict=True)]


def pairs(values):
    return np.array(list(map(complex, values[::2], values[1::2])))


@pytest.mark.parametrize(("dim", "widths"), SIZES)
def test_grass_lattice_follows_the_definition(dim, widths):
    for label, point in enumerate(ncsim.grass_lattice(dim, sum(widths), alpha=0.07).points[0]):
        grid = [
            0.07 + p * 0.86 / (2**b - 1) if b else 0.5
            for p, b in zip(levels(label, widths), widths, strict=True)
        ]
        z = pairs([NormalDist(0, 0.5**0.5).inv_cdf(value) for value in grid])
        t = np.vdot(z, z).real
        r = (1 - math.exp(-t) * sum(t**n / math.factorial(n) for n in range(dim - 1))) ** (0.5 / (dim - 1))
        np.testing.assert_allclose(point, [math.sqrt(1 - r * r), *(r * z / math.sqrt(t))], atol=1e-12)


@pytest.mark.parametrize(("dim", "widths"), SIZES)
def test_exp_map_is_the_matrix_exponential_of_qam(dim, widths):
    scale = math.pi / (2 * (math.hypot(*(2**b - 1 for b in widths)) + 1))
    for label, point in enumerate(ncsim.exp_map(dim, sum(widths)).points[0]):
        qam = pairs([2 * p + 1 - 2**b for p, b in zip(levels(label, widths), widths, strict=True)])
        tangent = np.zeros((dim, dim), complex)
        tangent[1:, 0] = -scale * qam.conj()
        np.testing.assert_allclose(point, expm(tangent - tangent.conj().T)[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "num_bits", "alpha", "lattice", "exp"),
    [(2, 4, 0.16, 0.274130, 0.299758), (3, 4, 0.19, 0.662261, 0.612372), (4, 6, 0.19, 0.609954, 0.558585)],
)
def test_minimum_distances(dim, num_bits, alpha, lattice, exp):
    assert ncsim.grass_lattice(dim, num_bits) == ncsim.grass_lattice(dim, num_bits, alpha)
    assert ncsim.min_chordal_distance(ncsim.grass_lattice(dim, num_bits)) == pytest.approx(lattice, abs=5e-7)
    assert ncsim.min_chordal_distance(ncsim.exp_map(dim, num_bits)) == pytest.approx(exp, abs=5e-7)


@given(st.integers(2, 32), st.integers(1, 7), st.integers(1, 49))
def test_no_hundredth_beats_the_default_alpha(dim, num_bits, hundredths):
    other = ncsim.grass_lattice(dim, num_bits, hundredths / 100)
    assert ncsim.coherence(ncsim.grass_lattice(dim, num_bits)) <= ncsim.coherence(other) + 1e-12


@pytest.mark.parametrize("alpha", [1e-300, 0.4999999])
def test_an_extreme_alpha_still_gives_unit_vectors(alpha):
    np.testing.assert_allclose(np.linalg.norm(ncsim.grass_lattice(3, 6, alpha).points, axis=-1), 1)


@pytest.mark.parametrize("alpha", [0, 0.5, -1, "wide", float("nan")])
def test_a_bad_alpha_is_refused(alpha):
    with pytest.raises(ncsim.InputError, match="alpha must"):
        ncsim.grass_lattice(3, 4, alpha)


def test_campaigns_take_both_by_name():
    names = ["grass-lattice(alpha=0.3)", "exp-map"]
    curves = Experiment(bits=5, demapper="ep", sweep={"constellation": names}).curves
    bases = ncsim.grass_lattice(4, 5, 0.3), ncsim.exp_map(4, 5)
    assert [curve.job.constellation for curve in curves] == [ncsim.precoded(base, 3) for base in bases]
