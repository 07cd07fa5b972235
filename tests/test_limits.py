"""``ncsim.limits`` against closed forms, brute force, plain Monte Carlo and published values."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ncsim
from ncsim import InputError, limits

LOG2 = math.log(2)


def normal(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize(
    ("blocks", "k"), [(400, 1800), (400, 1560), (400, 1650), (400, 1520), (10**5, 428_000)]
)
def test_gaussian_densities_have_their_closed_form_down_to_1e_9(blocks, k):
    densities = 3 + 2.5 * special.ndtri((np.arange(4000) + 0.5) / 4000) / 2
    mean, deviation = 3 * blocks - k * LOG2, densities.std() * blocks**0.5
    truth = special.ndtr(-mean / deviation)
    truth += np.exp(deviation**2 / 2 - mean + special.log_ndtr(mean / deviation - deviation))
    assert limits.packet_error(densities, blocks, k) == pytest.approx(truth, rel=0.02, abs=0)


@pytest.mark.parametrize("erased", [0.6, 0.4, 0.3, 0.05])
def test_the_erasure_channel_has_its_binomial_sum(erased):
    kept = np.arange(501)
    truth = stats.binom.pmf(kept, 500, 1 - erased) @ 2.0 ** np.minimum(250 - kept, 0)
    found = limits.packet_error([0, LOG2], 500, 250, weights=[erased, 1 - erased])
    assert found == pytest.approx(truth, rel=0.02, abs=0)


@given(st.lists(st.floats(-30, 12), min_size=1, max_size=5), st.integers(1, 4), st.integers(1, 30))
def test_short_packets_match_brute_force(densities, blocks, k):
    sums = np.sum(list(itertools.product(densities, repeat=blocks)), axis=1)
    truth = np.exp(-np.maximum(sums - math.log(2**k - 1), 0)).mean()
    assert limits.packet_error(densities, blocks, k) == pytest.approx(truth, rel=0.1, abs=0)


def sphere_densities(rng, snr_db, time, correlation, count):
    """Send random points through the channel, and take the divided difference from a matrix exponential."""
    no, (gains, vectors) = 10 ** (-snr_db / 10) / time, np.linalg.eigh(correlation)
    x, h = normal(rng, count, time, 1), normal(rng, count, 1, len(gains)) @ scipy.linalg.sqrtm(correlation).T
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    z = (x * h + no**0.5 * normal(rng, count, time, len(gains))) @ vectors.conj()
    z *= np.sqrt(gains / (no * (no + gains)))
    mu = np.linalg.eigvalsh(z @ z.conj().swapaxes(1, 2))
    bidiagonal = (mu - mu[:, -1:])[..., None] * np.eye(time) + np.eye(time, k=1)
    corners = np.linalg.matrix_power(np.eye(time) + bidiagonal / 2**24, 2**24)[:, 0, -1]
    return (
        np.sum(abs(x.conj().swapaxes(1, 2) @ z) ** 2, (1, 2))
        - mu[:, -1]
        - np.log(corners)
        - math.lgamma(time)
    )


@pytest.mark.parametrize(
    ("snr_db", "time", "correlation", "blocks", "k"),
    [(0, 3, 2 * ncsim.local_scattering(4, [0.4], angular_spread=0.3)[0], 6, 22), (7, 5, np.eye(1), 8, 40)],
)
def test_the_sphere_matches_plain_monte_carlo(snr_db, time, correlation, blocks, k):
    rng = np.random.default_rng(1)
    densities = sphere_densities(rng, snr_db, time, correlation, 20_000)
    sums = np.sort(rng.choice(densities, (200_000, blocks)).sum(axis=1))
    above = np.cumsum(np.exp(-sums[::-1])) / len(sums)
    converse = np.mean(above > 2.0**-k)
    plain = np.exp(-np.maximum(sums - k * LOG2, 0)).mean()
    found = limits.sphere(snr_db, time, correlation, blocks, k)
    assert 0.01 < converse < plain < 0.6
    # The mean density has this error, in deviations of a packet's. The library's draws are 4096, but stratified.
    error = 4 * math.sqrt(blocks * (1 / 20_000 + 0.3 / 4096))
    assert special.ndtri(found) == pytest.approx(special.ndtri([plain, converse]), abs=error)


@pytest.mark.parametrize("time", [2, 7, 32])
@pytest.mark.parametrize("scale", [1e-4, 1, 30, 1e9])
def test_the_mean_over_the_sphere_has_its_closed_form_for_repeated_values(time, scale):
    """With one value that is not 0, the mean is Kummer's function: an incomplete gamma function."""
    truth = (
        scale + math.lgamma(time) - (time - 1) * math.log(scale) + math.log(special.gammainc(time - 1, scale))
    )
    assert limits._log_mean_on_sphere(np.array([[scale]]), time) == pytest.approx(truth, abs=1e-6)
    assert limits._log_mean_on_sphere(np.full((1, time), scale), time) == pytest.approx(scale, abs=1e-6)


@pytest.mark.parametrize(("time", "blocks", "rate"), [(8, 21, 1.643), (6, 28, 1.571), (4, 42, 1.389)])
def test_the_sphere_reaches_the_rates_of_spectre(time, blocks, rate):
    """Read from the figures of the SPECTRE toolbox (Durisi, Polyanskiy and others): 6 dB, two antennas, 1e-3."""
    lower, higher = (
        limits.sphere(6, time, np.eye(2), blocks, round(168 * rate * x))[0] for x in (0.985, 1.015)
    )
    assert lower < 1e-3 < higher


@pytest.mark.parametrize(
    ("time", "antennas", "blocks", "k"), [(2, 1, 1, 1), (7, 9, 95, 1008), (32, 1, 3, 40)]
)
def test_the_bounds_fall_in_order_from_end_to_end(time, antennas, blocks, k):
    achievable, converse = limits.sphere([-200, -3, 10, 100], time, np.eye(antennas), blocks, k)
    assert (np.diff([achievable, converse]) <= 1e-7).all()
    assert (converse <= achievable).all()
    assert (achievable[0], converse[0]) == pytest.approx((1, 1 - 0.5**k), abs=0.01)
    # One block's samples show no rarer fade than this.
    assert (achievable[-1], converse[-1]) == (pytest.approx((10 / 4096) ** blocks), 0)


@pytest.mark.parametrize("snr_db", [-40, 0, 40])
def test_one_antenna_has_its_closed_form_capacity(snr_db):
    snr = 10 ** (snr_db / 10)
    rate = special.hyperu(1, 1, 1 / snr) / LOG2  # exp(x) E1(x)
    assert limits.known_channel(ncsim.uncorrelated(1, 1, 4.0), rate) == pytest.approx(snr_db - 6.02, abs=0.01)


def test_the_capacity_of_correlated_users_matches_plain_monte_carlo():
    correlation = ncsim.local_scattering(3, [0.2, 0.5, -1.0, 2.0], gains=[1, 2, 0.1, 1])
    snr, rng = 10 ** (limits.known_channel(correlation, 5.0) / 10), np.random.default_rng(0)
    h = np.stack([normal(rng, 40_000, 3) @ scipy.linalg.sqrtm(each).T for each in correlation], axis=2)
    rates = np.linalg.slogdet(np.eye(3) + snr * h @ h.conj().swapaxes(1, 2))[1] / LOG2
    assert rates.mean() == pytest.approx(5, abs=4 * rates.std() * (1 / 40_000 + 1 / 4096) ** 0.5)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("packet_error", ([], 5, 5), "densities must"),
        ("packet_error", ([1, np.nan], 5, 5), "densities must"),
        ("packet_error", ([1j], 5, 5), "densities must"),
        ("packet_error", ([1], 0, 5), "num_blocks must"),
        ("packet_error", ([1], 5, 2.5), "k must"),
        ("packet_error", ([1, 2], 5, 5, [0, 0]), "weights must"),
        ("packet_error", ([1, 2], 5, 5, [1]), "weights must"),
        ("sphere", (0, 1, np.eye(2), 5, 5), "coherence_time must"),
        ("sphere", (0, 4, np.eye(2)[None], 5, 5), r"one user's \[N, N\]"),
        ("sphere", (0, 4, -np.eye(2), 5, 5), "correlation"),
        ("sphere", (0, 4, np.zeros((2, 2)), 5, 5), "correlation"),
        ("sphere", ([0, np.nan], 4, np.eye(2), 5, 5), "snr_db must"),
        ("sphere", (101, 4, np.eye(2), 5, 5), "snr_db must"),
        ("known_channel", (np.eye(2), 1), "correlation"),
        ("known_channel", (np.eye(2)[None], 0), "rate must"),
        ("known_channel", (np.eye(2)[None], 50), "needs an SNR of over"),
    ],
)
def test_bad_input_is_named(name, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(limits, name)(*arguments)
