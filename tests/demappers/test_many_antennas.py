"""Large arrays. ``test_equations`` holds the reductions to the paper's equations at small sizes."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import ncsim
from ncsim.campaign import Experiment, run
from ncsim.demappers import gaussian
from ncsim.kernels.model import signal_model
from ncsim.kernels.tables import make_tables
from tests import paper, systems


@pytest.mark.parametrize("name", ["ep", "epak", "ep-list", "mmse-sia", "pocis", "genie", "exact"])
def test_two_orthogonal_symbols_at_256_antennas_give_the_closed_form(name):
    system, blocks = systems.System(ncsim.Constellation(np.eye(2)[None]), ncsim.uncorrelated(1, 256)), 2000
    y, no, indices = system.draw(-12, blocks)
    demapper = system.demapper(name)
    llr = demapper(y, no, **systems.told(demapper, indices)).numpy()[:, 0, 0]
    energies = np.sum(np.abs(y) ** 2, axis=2)
    if name != "ep-list":  # Its soft output allows for a failed search.
        np.testing.assert_allclose(llr, (energies[:, 1] - energies[:, 0]) / (no * (1 + no)), atol=1e-3)
    # The two energies are Gamma distributed, so their ratio follows Fisher's law.
    expected = stats.f.cdf(no / (1 + no), 512, 512)
    assert stats.binomtest(int(np.sum((llr > 0) != indices[:, 0])), blocks, expected).pvalue > 1e-3


def test_ep_list_with_empty_antennas_is_close_to_exact_and_keeps_to_the_priors():
    system = systems.system("many-antennas")
    y, no, _ = system.draw(-2, 40)
    prior = np.random.default_rng(0).standard_normal((40, 2, 4))
    found = np.exp(system.demapper("ep-list", output="symbol", precision="double")(y, no, prior))
    users = system.constellation.users
    exact = np.exp(
        [paper.exact(users, system.correlation, *block) for block in zip(y, [no] * 40, prior, strict=True)]
    )
    assert np.mean(np.abs(found - exact).max(axis=(1, 2))) < 0.01
    assert np.mean(exact.max(axis=2)) < 0.9


@pytest.mark.parametrize("snr_db", [-5, 20, 50])
@pytest.mark.parametrize(("name", "form"), [("ep", paper.ep), ("mmse-sia", paper.mmse_sia)])
def test_dropped_directions_are_negligible_beside_the_noise(name, form, snr_db):
    system = systems.system("low-rank")
    tables = make_tables(signal_model(*system, False), 2e-8)
    assert tables.correlation.shape[1] < 8
    assert tables.rotation.values.shape[1] < 3 * 14
    y, no, _ = system.draw(snr_db, 4)
    found = system.demapper(name, output="symbol", num_iter=3)(y, no).numpy()
    expected = np.array(
        [form(system.constellation.users, system.correlation, block, no, num_iter=3) for block in y]
    )
    # Logarithms, since at high SNR any two detectors agree on probabilities of 0 and 1.
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=2e-3)


@pytest.mark.parametrize(("name", "form"), [("ep", paper.ep), ("mmse-sia", paper.mmse_sia)])
def test_users_of_unequal_rank_follow_the_equations_at_each_blocks_own_noise(name, form):
    system = systems.System(ncsim.precoded(ncsim.cube_split(2, 2), 2), ncsim.local_scattering(22, (0.1, 1.3)))
    model = signal_model(*system, False)
    coarse, fine = (make_tables(model, negligible).ranks for negligible in (1e-4, 1e-12))
    assert coarse[1] < coarse[0] < fine[0] < 22
    drawn = [system.draw(snr_db, 2) for snr_db in (-15, -5, 10)]
    y, no = np.concatenate([y for y, _, _ in drawn]), np.repeat([no for _, no, _ in drawn], 2)
    users = system.constellation.users
    expected = np.array(
        [form(users, system.correlation, *block, num_iter=3) for block in zip(y, no, strict=True)]
    )
    single, double = (
        system.demapper(name, output="symbol", num_iter=3, precision=p) for p in ("single", "double")
    )
    np.testing.assert_allclose(double(y, no), expected, atol=1e-7, rtol=1e-7)
    np.testing.assert_allclose(single(y, no), expected, atol=1e-3, rtol=2e-3)
    np.testing.assert_array_equal(single(y[1:3], no[1:3]), single(y, no)[1:3])


def test_the_reduction_keeps_the_gradient_of_the_gram_matrix():
    rng = np.random.default_rng(0)
    y, weights = (tf.constant(rng.normal(size=(2, 3, 2 * size)).view(complex)) for size in (9, 3))
    gradients = []
    for reduce in (gaussian.reduce_antennas, tf.identity):
        with tf.GradientTape() as tape:
            tape.watch(y)
            block = reduce(y)
            loss = tf.reduce_sum(tf.abs(weights + tf.matmul(block, block, adjoint_b=True)))
        gradients.append(tape.gradient(loss, y))
    np.testing.assert_allclose(*gradients, atol=1e-12)


def test_a_campaign_gains_from_256_antennas_in_small_batches():
    settings = {"bits": 4, "demapper": "ep", "snr": -4, "max_frames": 1}
    assert Experiment(**settings | {"bits": 8}, antennas=256).curves[0].job.batch_size <= 4
    few, many = (
        run(Experiment(**settings, code="none", antennas=n)).to_dataframe()["ser"][0] for n in (4, 256)
    )
    assert many < 0.01 < 0.3 < few
