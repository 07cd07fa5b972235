"""The objectives against the paper's equations and brute force, their gradients against differences."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncsim
from ncsim.designing import information, starts, union_bound
from ncsim.designing.algebra import Scene
from ncsim.designing.constraints import Constraints
from ncsim.designing.objectives import bound_on_ser
from tests import paper

SIZES, TIME, NO = (4, 8, 2), 4, 0.3
GAINS = [1.0, 1.6, 0.4]
fadings = pytest.mark.parametrize(
    "xi",
    [ncsim.uncorrelated(3, 2, GAINS), ncsim.local_scattering(3, [0.1, 1, 2], gains=GAINS)],
    ids=["uncorrelated", "correlated"],
)


def normal(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def points(rng):
    return [Constraints().nearest(normal(rng, size, TIME)) for size in SIZES]


def blocks(rng, antennas):
    return rng.integers(SIZES, size=(5, 3)), normal(rng, 5, 3, TIME, antennas), normal(rng, 5, TIME, antennas)


def assert_slope(function, users, gradients, rng):
    for k, gradient in enumerate(gradients):
        step = 1e-6 * normal(rng, *gradient.shape)
        up, down = (function([*users[:k], users[k] + sign * step, *users[k + 1 :]]) for sign in (1, -1))
        assert np.vdot(gradient, step).real == pytest.approx((up - down) / 2, rel=1e-5)


@fadings
def test_the_information_is_that_of_the_papers_mmse_sia(xi):
    rng = np.random.default_rng(0)
    users, (sent, h, noise), expected = points(rng), blocks(rng, xi.shape[1]), np.zeros(3)
    for indices, fading, w in zip(sent, h, noise, strict=True):
        y = w + sum(users[k][indices[k]][:, None] * fading[k] for k in range(3))
        found = paper.mmse_sia(users, xi, y, NO, num_iter=information.NUM_ITER, damping=information.DAMPING)
        for k, llr in enumerate(map(paper.llr, found)):
            signs = np.array([2 * int(bit) - 1 for bit in f"{indices[k]:0{len(llr)}b}"])
            expected[k] += np.sum(1 - np.log2(1 + np.exp(-signs * llr)))
    for dtype, tolerance in ((complex, 1e-9), (np.complex64, 1e-4)):
        draws = h.astype(dtype), noise.astype(dtype)
        bits, gradients = information.information(users, Scene.of(xi, NO), np.ones(3), sent, *draws)
        np.testing.assert_allclose(bits, expected, rtol=tolerance)
        assert gradients[0].dtype == dtype


@fadings
def test_the_gradient_of_the_information(xi):
    rng, weights = np.random.default_rng(1), np.array([0.7, 1.0, 1.5])
    users, given = points(rng), (Scene.of(xi, NO), weights, *blocks(rng, xi.shape[1]))
    gradients = information.information(users, *given)[1]
    assert_slope(lambda moved: weights @ information.information(moved, *given)[0], users, gradients, rng)


@fadings
def test_the_sampled_bound_is_the_sum_over_all_pairs(xi):
    users = points(np.random.default_rng(2))
    signals = [paper.signal_covariances(*user) for user in zip(users, xi, strict=True)]
    covariance = {
        joint: 0.05 * np.eye(signals[0].shape[1]) + sum(own[i] for own, i in zip(signals, joint, strict=True))
        for joint in itertools.product(*map(range, SIZES))
    }
    expected = np.zeros(3)
    for (first, a), (second, b) in itertools.product(covariance.items(), repeat=2):
        if (differs := np.not_equal(first, second)).sum() == 1:
            bound = np.sqrt(np.linalg.det(a) * np.linalg.det(b)) / np.linalg.det((a + b) / 2)
            expected += differs * bound.real / len(covariance)
    found = bound_on_ser(ncsim.Constellation(users), [Scene.of(xi, 0.05)], np.random.default_rng(3), 16)
    assert abs(found.value - expected.mean()) < 2 * found.margin < 0.05 * found.value
    np.testing.assert_allclose(found.by_user, expected, atol=6 * found.margin)


@fadings
def test_the_gradient_of_the_bound_in_any_chunks(xi, monkeypatch):
    rng, scene = np.random.default_rng(4), Scene.of(xi, 0.05)
    users = points(rng)
    pairs = union_bound.draw_pairs(users, scene, rng, 20)
    gradients = union_bound.log_terms(users, scene, pairs)[1]
    monkeypatch.setattr(union_bound, "CHUNK_NUMBERS", 2000)
    assert_slope(
        lambda moved: np.log(np.exp(union_bound.log_terms(moved, scene, pairs)[0]).mean()),
        users,
        gradients,
        rng,
    )


@given(st.integers(0, 2**32), st.booleans(), st.none() | st.just(1) | st.floats(1, 50), st.floats(0, 0.9))
def test_the_nearest_points_obey_and_no_others_that_obey_are_nearer(seed, equal, peak, zeros):
    rng, constraints = np.random.default_rng(seed), Constraints(equal, peak)
    wanted = normal(rng, 8, 5) * (rng.random((8, 5)) >= zeros)
    found = constraints.nearest(wanted)
    power = np.abs(found) ** 2
    np.testing.assert_allclose(power.sum(axis=1) if equal else power.sum() / 8, 1, rtol=1e-12)
    assert 5 * power.max() <= (peak or np.inf) * (1 + 1e-12)
    np.testing.assert_allclose(constraints.nearest(found), found, atol=1e-12)
    for scale in (0.01, 0.1, 1):
        other = constraints.nearest(found + scale * normal(rng, 8, 5))
        assert np.linalg.norm(found - wanted) <= np.linalg.norm(other - wanted) + 1e-9


def test_the_pilot_start_is_the_pilot_constellation_and_bears_any_peak_bound():
    for bits, orders in (((4, 4), 4), ((2, 6), [2, 8])):
        expected = ncsim.pilot_constellation(2, 4, orders)
        np.testing.assert_allclose(starts.build("pilot", 2, 4, bits).points, expected.points, atol=1e-15)
    pilots = ncsim.pilot_constellation(3, 5, 4)
    flat = starts.obeying(pilots, "pilot", Constraints(max_peak=1))
    before, after = (np.concatenate(each.users) for each in (pilots, flat))
    np.testing.assert_allclose(np.abs(after), 5**-0.5)
    np.testing.assert_allclose(after @ after.conj().T, before @ before.conj().T, atol=1e-12)
