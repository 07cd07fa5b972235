"""The source, the interleaver, the mapper, and Rayleigh fading."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ncsim
from tests import systems
from tests.custom import SingleUserDemapper


def test_the_mapper_reads_the_most_significant_bit_first():
    constellation = systems.system("unequal-sizes").constellation
    x = ncsim.Mapper(constellation, precision="double")([[1, 1, 0, 1, 1], [0, 0, 1, 0, 1], [1, 0, 0, 0, 1]])
    np.testing.assert_array_equal(x, constellation.points[[0, 1, 2], [6, 5, 1]])


@pytest.mark.parametrize(
    ("bits", "message"), [(np.zeros((3, 5)), r"\[..., K=3, B=4\]"), (np.full((3, 4), 2), "0 or 1")]
)
def test_the_mapper_refuses_other_input(bits, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.Mapper(systems.system("paper").constellation)(bits)


def test_the_source_is_fair_and_never_repeats_in_a_graph():
    source = ncsim.BinarySource(seed=1)
    draw = tf.function(lambda: source([50, 200]))
    rows = np.concatenate([draw(), draw()])
    assert len(np.unique(rows, axis=0)) == 100
    assert stats.binomtest(int(rows.sum()), rows.size).pvalue > 1e-4
    np.testing.assert_array_equal(ncsim.BinarySource(seed=1)([100, 200]), rows)


def test_the_channel_has_the_models_covariance():
    correlation = ncsim.local_scattering(3, [0.3, -1.2], gains=[2.0, 0.5])
    x = systems.random_constellation((2, 2), 3, 0).points[:, 0]
    blocks, no = 40000, 0.3
    y = (
        ncsim.RayleighBlockFading(correlation, seed=2)(np.tile(x, (blocks, 1, 1)), no)
        .numpy()
        .reshape(blocks, -1)
    )
    expected = no * np.eye(9) + sum(
        np.kron(np.outer(s, s.conj()), xi) for s, xi in zip(x, correlation, strict=True)
    )
    deviation = np.sqrt(np.outer(np.diag(expected), np.diag(expected)).real / blocks)
    assert np.all(np.abs(y.T @ y.conj() / blocks - expected) < 4 * deviation)
    assert np.all(np.abs(y.T @ y / blocks) < 4 * np.sqrt(2) * deviation), "circular symmetry"
    assert np.all(np.abs(y[1:].T @ y[:-1].conj() / blocks) < 4 * deviation), "a new channel for every block"


def test_the_channel_takes_one_variance_a_block_and_draws_alike_in_both_precisions():
    x, no = np.zeros((2, 3, 1, 2)), np.array([[0.0, 1.0, 4.0]] * 2)
    single, double, unit = (
        ncsim.RayleighBlockFading(ncsim.uncorrelated(1, 2), seed=0, precision=precision)(x, variance)
        for precision, variance in (("single", no), ("double", no), ("double", 1))
    )
    assert (single.dtype, double.dtype) == (tf.complex64, tf.complex128)
    np.testing.assert_allclose(single, double, atol=1e-6)
    np.testing.assert_allclose(double, unit * np.sqrt(no)[..., None, None])


@pytest.mark.parametrize(
    ("x", "no", "message"), [(np.ones((3, 4)), 1, "K=2"), (np.ones((2, 4)), -1, "not negative")]
)
def test_the_channel_refuses_other_input(x, no, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.RayleighBlockFading(ncsim.uncorrelated(2, 2))(x, no)


@given(n=st.integers(1, 200), num_bits=st.integers(1, 14))
def test_the_interleaver_pads_permutes_and_undoes(n, num_bits):
    interleaver = ncsim.BitInterleaver(n, num_bits)
    values = np.arange(n + -n % num_bits, dtype=float)[None]
    sent = interleaver(values[:, :n], values[:, n:])
    np.testing.assert_array_equal(np.sort(sent), values)
    np.testing.assert_array_equal(interleaver.inverse(sent), values[:, :n])


def test_the_interleaver_spreads_neighbours_over_blocks():
    blocks = np.argsort(ncsim.BitInterleaver(3036, 6)(np.arange(3036.0))) // 6
    assert np.mean(blocks[1:] == blocks[:-1]) < 0.01


def test_a_list_may_hold_tensors():
    source, mapper = ncsim.BinarySource(), ncsim.Mapper(systems.system("one-user").constellation)
    assert tf.function(lambda size: source([size, 2, 4]))(tf.constant(3)).shape == (3, 2, 4)
    nested = tf.function(lambda bit: mapper([[bit, 0, 1.0, 0, bit]]))(tf.constant(1))
    np.testing.assert_array_equal(nested, mapper([[1, 0, 1, 0, 1]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([np.ones((2, 4)), 0.1],), r"takes \(x, no\) apart"),
        (([np.ones(4), np.ones(3)], 0.1), "rectangular array"),
        (({"x": 1}, 0.1), "rectangular array"),
        ((np.ones((2, 4)), "low"), "rectangular array"),
    ],
)
def test_what_is_no_array_is_refused(arguments, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.RayleighBlockFading(ncsim.uncorrelated(2, 2))(*arguments)


@pytest.mark.filterwarnings("ignore:no has the shape")
@pytest.mark.parametrize("layer", ["channel", "demapper"])
@pytest.mark.parametrize(("leading", "axis"), [((3, 2), 0), ((2, 3), 1), ((3, 3), 1), ((3, 2, 2), 0)])
def test_no_goes_along_the_last_axes_where_it_fits_and_else_along_the_first(layer, leading, axis):
    system, no = systems.system("one-antenna"), np.array([0.1, 1.0, 10.0])
    shape = (*leading, 2, 4) if layer == "channel" else (*leading, 4, 1)
    x = np.random.default_rng(0).normal(size=shape)
    channel, demapper = ncsim.RayleighBlockFading(system.correlation), SingleUserDemapper(*system)
    run = demapper if layer == "demapper" else lambda x, no: channel(x, no, seeds=[[1, 2]])
    expected = run(x, no.reshape([-1 if i == axis else 1 for i in range(len(leading))]))

    with warnings.catch_warnings(record=True, action="always") as caught:
        np.testing.assert_array_equal(run(x, no), expected)
    assert any("Sionna would take the first" in str(w.message) for w in caught) == (leading == (3, 3))
    unknown = [
        tf.TensorSpec([None] * len(leading) + [*shape[-2:]], tf.float64),
        tf.TensorSpec([None], tf.float64),
    ]
    np.testing.assert_allclose(tf.function(lambda x, no: run(x, no), unknown)(x, no), expected, atol=1e-4)
