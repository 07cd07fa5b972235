"""The activity detector against brute force, and the linear receiver against its definition."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import log_softmax

import ncsim
from ncsim import InputError, Traffic
from ncsim.fading.correlation import square_roots
from tests import paper


def spread(users, time=6, dim=3):
    return ncsim.signatures(ncsim.pilot_constellation(1, dim, 4), users, time)


def frame(rng, points, correlation, gains, snr_db, blocks=40):
    """Return y, no, and the points ``[blocks, K, T]`` times the roots of the gains."""
    (users, size, time), antennas = points.points.shape, correlation.shape[1]
    x = points.points[np.arange(users), rng.integers(size, size=(blocks, users))] * np.sqrt(gains)[:, None]
    h, w = (rng.normal(0, 0.5**0.5, (blocks, rows, 2 * antennas)).view(complex) for rows in (users, time))
    no = 10 ** (-snr_db / 10) / time
    return x.swapaxes(1, 2) @ np.einsum("kij,bkj->bki", square_roots(correlation), h) + no**0.5 * w, no, x


@pytest.mark.parametrize(("correlated", "snr_db"), [(False, -8), (True, -10)])
def test_it_finds_what_brute_force_over_all_patterns_finds(correlated, snr_db):
    """The SNR is so low that the best possible decisions are often wrong, so agreeing with them is no accident."""
    rng, points, share, frames = np.random.default_rng(0), spread(7, 4, 2), 0.3, 150
    correlation = ncsim.local_scattering(2, rng.uniform(-3, 3, 7)) if correlated else ncsim.uncorrelated(7, 2)
    detector = ncsim.ActivityDetector(points, correlation, Traffic(activity=share))
    terms = [
        np.kron(own.T @ own.conj() / len(own), xi) for own, xi in zip(points.users, correlation, strict=True)
    ]
    patterns = np.array(list(itertools.product((0, 1), repeat=7)))
    found = []
    for _ in range(frames):
        sent = rng.random(7) < share
        y, no, _ = frame(rng, points, correlation, sent, snr_db)
        covariances, vectors = no * np.eye(8) + np.tensordot(patterns, terms, 1), y.reshape(len(y), 8)
        fit = np.einsum("bi,pij,bj->p", vectors.conj(), np.linalg.inv(covariances), vectors).real
        odds = patterns.sum(axis=1) * np.log(share / (1 - share))
        marginals = np.exp(log_softmax(odds - fit - len(y) * np.linalg.slogdet(covariances)[1])) @ patterns
        found.append((sent, marginals, detector.estimate(y, no, {})))
    sent, marginals, gains = np.moveaxis(found, 1, 0)
    assert set(gains.ravel()) == {0, 1}
    best, ours = (np.sum(decided != sent) for decided in (marginals > 0.5, gains))
    assert best > 40
    assert ours < best + 2 * np.sqrt(np.sum((marginals > 0.5) != gains))  # A sign test on the disagreements.
    assert np.mean(gains == (marginals > 0.5)) > 0.97
    clear = np.abs(marginals - 0.5) > 0.4
    np.testing.assert_array_equal(gains[clear], marginals[clear] > 0.5)


@given(
    active=st.integers(0, 4),
    antennas=st.sampled_from([4, 40]),
    snr_db=st.sampled_from([3, 30, 200]),
    scale=st.sampled_from([1, 1e-9, 1e9]),
    seed=st.integers(0, 99),
)
def test_it_finds_the_users_at_any_scale_and_high_snr(active, antennas, snr_db, scale, seed):
    rng, points, correlation = (
        np.random.default_rng(seed),
        spread(48),
        ncsim.uncorrelated(48, antennas, scale),
    )
    sent = rng.permutation(48) < active
    y, no, _ = frame(rng, points, correlation, sent, snr_db - 10 * np.log10(scale), blocks=80)
    detector = ncsim.ActivityDetector(points, correlation, Traffic(activity=0.05), precision="double")
    np.testing.assert_array_equal(detector(y[None], no)[0], sent)


def test_weak_users_show_once_the_points_of_strong_ones_are_known_or_sure():
    rng, points, correlation = np.random.default_rng(1), spread(64, 8, 4), ncsim.uncorrelated(64, 8)
    gains = np.zeros(64)
    gains[[3, 17, 40, 55]] = 300, 100, 30, 0.1
    y, no, x = frame(rng, points, correlation, gains, 20, blocks=66)
    found = ncsim.ActivityDetector(points, correlation, Traffic(active=4, shadowing_db=10)).estimate(
        y, no, {}
    )
    np.testing.assert_allclose(found, gains, rtol=0.3)  # About five standard errors, and the grid's width.
    binary = ncsim.ActivityDetector(points, ncsim.uncorrelated(64, 8, 0.1), Traffic(active=4))
    assert np.flatnonzero(binary.estimate(y, no, {k: x[:, k] * 10**0.5 for k in (3, 17, 40)})).tolist() == [
        55
    ]


def test_the_threshold_trades_misses_for_false_alarms_and_certain_traffic_decides():
    rng, points, correlation = np.random.default_rng(2), spread(24), ncsim.uncorrelated(24, 2)
    y, no, _ = frame(rng, points, correlation, np.arange(24) < 3, -9)

    def count(traffic, threshold=0):
        return np.count_nonzero(ncsim.ActivityDetector(points, correlation, traffic, threshold)(y[None], no))

    assert count(Traffic(active=3), -6) > count(Traffic(active=3)) > count(Traffic(active=3), 30) == 0
    assert [count(Traffic(activity=0)), count(Traffic(shadowing_db=0.1)), count(Traffic(active=24))] == [
        0,
        24,
        24,
    ]
    with pytest.raises(InputError, match=r"\(T, N\) = \(6, 2\)"):
        ncsim.ActivityDetector(points, correlation, Traffic(active=3))(y, no)


def test_random_subspaces_are_uniform_keep_the_base_and_do_not_depend_on_the_number_of_users(tmp_path):
    base, many = ncsim.cube_split(3, 4), ncsim.signatures(ncsim.cube_split(3, 4), 1024, 6, seed=5)
    np.testing.assert_array_equal(many.points[:9], ncsim.signatures(base, 9, 6, seed=5).points)
    gram = base.points[0] @ base.points[0].conj().T
    np.testing.assert_allclose(many.points[700] @ many.points[700].conj().T, gram, atol=1e-12)
    first = many.points[:, 0, 0]  # A coordinate of a uniform unit vector.
    assert stats.kstest(np.abs(first) ** 2, stats.beta(1, 5).cdf).pvalue > 0.001
    assert stats.kstest(np.angle(first), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001
    for points, name in itertools.product((many, spread(9), spread(6)), ("all.npz", "all.npy")):
        points.save(tmp_path / name)
        axes = "KMT" if name == "all.npy" and points.num_users < 17 else None
        assert ncsim.load_constellation(tmp_path / name, axes=axes) == points
    for arguments, message in [
        ((base, 4, 3), "fewer than T=3"),
        ((many, 4, 8), "one user's"),
        ((base, 1025, 6), "1024"),
    ]:
        with pytest.raises(InputError, match=message):
            ncsim.signatures(*arguments)


@given(length=st.integers(1, 7), bits=st.integers(1, 8), share=st.sampled_from([None, 0.1, 0.9]))
def test_a_pilot_sequence_has_its_length_and_its_share_of_the_energy(length, bits, share):
    points = ncsim.pilot_sequences(20, 8, bits, length, share).points
    np.testing.assert_allclose(np.sum(np.abs(points[..., :length]) ** 2, axis=2), share or length / 8)
    np.testing.assert_allclose(points[:, :, :length] - points[:, :1, :length], 0, atol=1e-12)
    np.testing.assert_allclose(points[:, :, length:] - points[:1, :, length:], 0, atol=1e-12)
    assert len(np.unique(points[0].round(9), axis=0)) == 2**bits


def linear_by_definition(points, correlation, y, no, pmf):
    """One block: for each channel use, estimate all channels from the other uses, cancel the others, and equalise."""
    (users, _, time), n = points.shape, y.shape[1]
    mean = np.einsum("km,kmt->kt", pmf, points)
    variance = np.einsum("km,kmt->kt", pmf, np.abs(points) ** 2) - np.abs(mean) ** 2
    prior, scores = np.einsum("kl,kij->kilj", np.eye(users), correlation).reshape(users * n, -1), np.log(pmf)
    for t in range(time):
        rest = [u for u in range(time) if u != t]
        a, here = np.kron(mean[:, rest].T, np.eye(n)), np.kron(mean[:, t], np.eye(n))
        noise = sum(np.kron(np.diag(v[rest]), xi) for v, xi in zip(variance, correlation, strict=True))
        gain = prior @ a.conj().T @ np.linalg.inv(a @ prior @ a.conj().T + noise + no * np.eye(len(a)))
        h, error = (gain @ y[rest].ravel()).reshape(users, n), prior - gain @ a @ prior
        own = np.einsum("kikj->kij", error.reshape(users, n, users, n))
        floor = no * np.eye(n) + here @ error @ here.conj().T + np.tensordot(variance[:, t], own, 1)
        for k in range(users):
            others = np.arange(users) != k
            covariance = floor + (h[others].T * variance[others, t]) @ h[others].conj()
            gaps = y[t] - mean[others, t] @ h[others] - points[k, :, t, None] * h[k]
            scores[k] -= np.einsum("mi,ij,mj->m", gaps.conj(), np.linalg.inv(covariance), gaps).real
    return log_softmax(scores, axis=1)


@pytest.mark.parametrize("antennas", [1, 7])
@pytest.mark.parametrize("correlated", [False, True])
def test_the_linear_receiver_follows_its_definition(antennas, correlated):
    rng, points, gains = np.random.default_rng(3), ncsim.pilot_sequences(5, 4, 4, 2), [1, 2, 0.5, 1, 3]
    correlation = ncsim.uncorrelated(5, antennas, gains)
    correlation = (
        ncsim.local_scattering(antennas, rng.uniform(-3, 3, 5), gains=gains) if correlated else correlation
    )
    y, _ = paper.draw(points.users, correlation, 0.05, 3, 0)
    log_prior = log_softmax(2 * rng.normal(size=(3, 5, 16)), axis=2)
    found = ncsim.LinearDemapper(points, correlation, output="symbol", precision="double")(y, 0.05, log_prior)
    for block in range(3):
        expected = linear_by_definition(points.points, correlation, y[block], 0.05, np.exp(log_prior[block]))
        np.testing.assert_allclose(found[block], expected, atol=1e-8)


def test_on_orthogonal_pilots_the_linear_receiver_is_pilot_mmse_and_it_refuses_spread_points():
    points, correlation = ncsim.pilot_constellation(2, 4, (4, 16)), ncsim.local_scattering(3, [0.2, 1.0])
    y, _ = paper.draw(points.users, correlation, 0.05, 6, 0)
    both = [
        kind(points, correlation, precision="double")(y, 0.05)
        for kind in (ncsim.LinearDemapper, ncsim.PilotMMSEDemapper)
    ]
    np.testing.assert_allclose(*both, atol=1e-8)
    for refused in (spread(2), ncsim.Constellation(np.stack([np.r_[np.eye(3), -np.eye(3)][:6]] * 2))):
        with pytest.raises(InputError, match="needs a pilot, and independent symbols"):
            ncsim.LinearDemapper(refused, correlation, output="symbol")
