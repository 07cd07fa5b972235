"""Rates and distances, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from ncsim import metrics
from ncsim.support.checks import InputError


def gaussian_channel(rng, blocks, noise):
    """Two users of 2 and 4 levels add in real noise. Return the joint log posterior and the indices."""
    sums = np.add.outer([-1.0, 1.0], [-1.2, -0.4, 0.4, 1.2])
    indices = np.stack([rng.integers(size, size=blocks) for size in sums.shape], axis=1)
    y = sums[indices[:, 0], indices[:, 1]] + noise * rng.normal(size=blocks)
    return special.log_softmax(-((y[:, None, None] - sums) ** 2) / (2 * noise**2), axis=(1, 2)), indices


def marginals(joint):
    padded = np.full((len(joint), 2, 4), -np.inf)
    padded[:, 0, :2], padded[:, 1] = special.logsumexp(joint, axis=2), special.logsumexp(joint, axis=1)
    return padded


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 99), st.floats(0.01, 4), st.lists(st.integers(2, 5), min_size=1, max_size=3))
def test_gmi_samples_equal_the_sum_over_all_joint_symbols(seed, s, sizes):
    rng = np.random.default_rng(seed)
    log_p, sent = rng.normal(size=(len(sizes), 5)), [rng.integers(size) for size in sizes]

    def metric(symbols):
        return np.exp(sum(log_p[k, i] for k, i in enumerate(symbols))) ** s

    mean = np.mean([metric(symbols) for symbols in itertools.product(*map(range, sizes))])
    assert metrics.gmi_samples(log_p, sent, sizes, s) == pytest.approx([np.log2(metric(sent) / mean)])


@pytest.mark.parametrize("confidence", [0.3, 1, 7, 3000])
def test_the_search_finds_the_best_s_of_a_scaled_posterior(confidence):
    joint, indices = gaussian_channel(np.random.default_rng(0), 4000, 0.6)
    log_p = confidence * marginals(joint)
    best = optimize.minimize_scalar(
        lambda x: -metrics.gmi_samples(log_p, indices, (2, 4), np.exp(x)).mean(), bounds=(-12, 3)
    )
    rate, s = metrics.best_rate(metrics.gmi_samples(log_p, indices, (2, 4)).mean(axis=0))
    assert rate == pytest.approx(-best.fun, abs=1e-3)
    assert s * confidence == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("noise", [0.01, 0.3, 2])
def test_gmi_is_under_the_exact_rate_which_matches_an_integral(noise):
    joint, indices = gaussian_channel(np.random.default_rng(1), 20_000, noise)
    rates = metrics.rate_samples(joint[np.arange(len(joint)), *indices.T], (2, 4))
    y, step = np.linspace(-20, 20, 40_001, retstep=True)
    density = stats.norm.pdf(y[:, None], np.add.outer([-1, 1], [-1.2, -0.4, 0.4, 1.2]).ravel(), noise).mean(
        axis=1
    )
    truth = (special.entr(density).sum() * step - stats.norm.entropy(scale=noise)) / np.log(2)
    margin = 4 * stats.sem(rates) + 1e-6
    assert rates.mean() == pytest.approx(truth, abs=margin)
    gmi = metrics.gmi(marginals(joint), indices, (2, 4))
    assert 0 < gmi <= truth + margin
    assert noise > 0.01 or gmi == pytest.approx(3)


@pytest.mark.parametrize("size", [2.0, 1e4, np.inf])
def test_a_certain_detector_with_errors_gets_the_capacity_of_its_decisions(size):
    right = np.arange(100) >= 10
    capacity = 1 - stats.entropy([0.1, 0.9], base=2)
    log_p = np.where(right[:, None, None], [0, -size], [-size, 0]).astype(np.float32)
    assert metrics.gmi(log_p, np.zeros((100, 1), int)) == pytest.approx(capacity, abs=3e-3)
    llr = np.where(right, size, -size)[:, None, None]
    assert metrics.bit_gmi(llr, np.ones_like(llr)) == pytest.approx(capacity, abs=3e-3)


def test_a_detector_that_is_always_wrong_has_no_rate():
    assert metrics.gmi([[[0, -np.inf]]], [[1]]) == metrics.bit_gmi([[[-3.0]]], [[[1]]]) == 0


def test_bit_gmi_of_gaussian_llrs_is_the_binary_input_capacity_and_skips_padding():
    rng = np.random.default_rng(2)
    bits, mask = rng.integers(2, size=(20_000, 2, 2)), [[True, True], [True, False]]
    llr = 2 * (2 * bits - 1 + rng.normal(size=bits.shape))
    capacity = stats.norm(2, 2).expect(lambda x: 1 - np.logaddexp(0, -x) / np.log(2))
    margin = 4 * stats.sem(metrics.bit_gmi_samples(llr, bits, mask, 1.0)[:, 0])
    assert metrics.bit_gmi(llr, bits, mask) == pytest.approx(3 * capacity, abs=margin)


def test_total_variation_by_hand():
    with np.errstate(divide="ignore"):
        p, q = np.log([[0.5, 0.5, 0], [1, 0, 0]]), np.log([[0.75, 0.25, 0], [0, 0, 1]])
    assert metrics.total_variation(p, q) == pytest.approx((0.25 + 1) / 2)


def test_shapes_and_indices_are_checked():
    with pytest.raises(InputError, match=r"indices must have shape \[5, 2\]"):
        metrics.gmi(np.zeros((5, 2, 4)), np.zeros((2, 5), int))
    with pytest.raises(InputError, match="below each user's number"):
        metrics.gmi(np.zeros((2, 4)), [3, 0], (2, 4))
