"""EP with tracking, against its equations, brute force and EP."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

import ncsim
from ncsim import InputError
from ncsim.fading import windows
from ncsim.kernels import ep_track
from tests import custom, systems, tracking

POINTS, WHITE = ncsim.superimposed(2, 3, 2, 0.3), ncsim.uncorrelated(2, 2)
CORRELATED = ncsim.local_scattering(2, [0.1, 1.0], angular_spread=0.3, gains=[2, 0.5])
BACKENDS = ["numba", "tensorflow"]


def tracker(channel, points=POINTS, precision="double", **options):
    return ncsim.EPTrackDemapper(points, channel, output="symbol", precision=precision, **options)


def with_factor(factor, correlation=WHITE):
    return type("Mine", (custom.Smooth,), {"block_factor": lambda self, blocks, time: factor(blocks)})(
        correlation
    )


def draw(channel, snr_db, frames, blocks, points=POINTS):
    """Return y, no, the indices sent and a log prior that favours nothing in particular."""
    rng, no = np.random.default_rng(0), 10 ** (-snr_db / 10) / points.coherence_time
    sent = rng.integers(points.num_points, size=(frames, blocks, points.num_users))
    h = np.array([channel.coefficients(rng, blocks, points.coherence_time) for _ in range(frames)])
    y = np.sum(points.points[range(points.num_users), sent][..., None] * h, axis=2)
    y += rng.normal(0, (no / 2) ** 0.5, (*y.shape, 2)) @ [1, 1j]
    return y, no, sent, log_softmax(rng.normal(size=(*sent.shape, points.num_points)), axis=3)


def between(channel, blocks):
    factor = channel.block_factor(blocks, 3)
    return factor @ factor.conj().swapaxes(1, 2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "correlation", [ncsim.uncorrelated(2, 2, [3, 0.5]), CORRELATED], ids=["gains", "correlated"]
)
def test_it_follows_the_equations(correlation, backend):
    channel, options = custom.Smooth(correlation, 0.7), {"num_iter": 4, "damping": 0.8}
    y, no, _, prior = draw(channel, 5, 2, 9)
    found = tracker(channel, backend=backend, **options)(y, no, prior)
    for frame in range(2):
        truth = tracking.ep_track(
            POINTS.users, correlation, y[frame], no, between(channel, 9), prior[frame], **options
        )
        np.testing.assert_allclose(found[frame], truth, atol=1e-7)


@pytest.mark.parametrize(
    ("users", "antennas", "num_iter", "damping"), [(1, 2, 2, 1), (2, 4, 6, 1), (2, 2, 1, 0.9), (2, 2, 3, 0.5)]
)
def test_it_follows_the_equations_at_the_ends_of_its_ranges_and_where_sites_scatter(
    users, antennas, num_iter, damping
):
    points, correlation = ncsim.superimposed(users, 3, 2, 0.3), ncsim.uncorrelated(users, antennas)
    y, no, _, prior = draw(custom.Smooth(correlation, 0.7), 15, 1, 6, points)
    assumed, options = custom.Smooth(correlation, 0), {"num_iter": num_iter, "damping": damping}
    truth = tracking.ep_track(points.users, correlation, y[0], no, between(assumed, 6), prior[0], **options)
    np.testing.assert_allclose(tracker(assumed, points, **options)(y, no, prior)[0], truth, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_with_independent_blocks_it_is_ep(backend):
    points, said = systems.precoded(2, 2, 2), ncsim.RayleighBlockFading(CORRELATED)
    y, no, _, prior = draw(custom.Smooth(CORRELATED, 2), 8, 2, 7, points)
    ep = ncsim.EPDemapper(points, CORRELATED, output="symbol", precision="double")(y, no, prior)
    for channel in (said, with_factor(lambda blocks: [np.eye(blocks)] * 2, CORRELATED)):
        np.testing.assert_allclose(tracker(channel, points, backend=backend)(y, no, prior), ep, atol=1e-7)


@pytest.mark.parametrize("snr_db", [-3, 5])
def test_it_is_close_to_brute_force_over_a_frame_and_closer_than_ep(snr_db):
    channel = custom.Smooth(WHITE)
    y, no, _, _ = draw(channel, snr_db, 100, 3)
    truth = np.exp(tracking.exact(POINTS.points, y, no, between(channel, 3)))
    ep = ncsim.EPDemapper(POINTS, WHITE, output="symbol", precision="double")
    tracked, alone = (np.abs(np.exp(one(y, no)) - truth).sum(3).mean() / 2 for one in (tracker(channel), ep))
    assert tracked < min(0.1, alone / 3)


def test_the_back_ends_and_the_precisions_agree_over_several_windows_and_unequal_speeds_and_sizes():
    points = ncsim.superimposed(2, 3, [3, 2], 0.3)
    channel = ncsim.TDLChannel(CORRELATED, speed_kmh=[3, 300], delay_spread_ns=30, num_symbols=4)
    y, no, sent, _ = draw(channel, 6, 2, 800, points)
    kernel, form, single = (
        np.exp(tracker(channel, points, num_iter=3, **options)(y, no))
        for options in ({}, {"backend": "tensorflow"}, {"precision": "single"})
    )
    np.testing.assert_allclose(kernel, form, atol=1e-7)
    np.testing.assert_allclose(kernel, single, atol=2e-3)
    assert np.mean(kernel.argmax(3) != sent) < 0.3


@given(st.integers(1, 4000))
def test_each_block_has_a_window_that_holds_its_neighbours_and_their_correlation(blocks):
    factor = custom.Smooth(WHITE).block_factor(blocks, 3)
    cut, numbers = windows.in_windows(factor), np.arange(blocks)
    np.testing.assert_array_equal(cut.blocks.ravel()[cut.homes], numbers)
    own = cut.blocks[cut.homes // cut.blocks.shape[1]]
    assert np.all(own[:, 0] <= np.maximum(numbers - 127, 0))
    assert np.all(own[:, -1] >= np.minimum(numbers + 127, blocks - 1))
    kept, whole = cut.factors[:, -1], factor[:, cut.blocks[-1]]
    np.testing.assert_allclose(
        kept @ kept[:, -1, :, None].conj(), whole @ whole[:, -1, :, None].conj(), atol=3e-4
    )


@pytest.mark.parametrize(
    ("backend", "precision"), [("numba", "single"), ("numba", "double"), ("tensorflow", "single")]
)
def test_outputs_are_finite_from_minus_30_to_100_db_and_frames_do_not_touch_each_other(backend, precision):
    channel, snrs = custom.Smooth(WHITE, 0.01), range(-30, 101, 10)
    y, no, sent, _ = map(np.array, zip(*(draw(channel, snr_db, 1, 40) for snr_db in snrs), strict=True))
    demapper = ncsim.EPTrackDemapper(POINTS, channel, backend=backend, precision=precision)
    found = demapper.detect(y[:, 0], no[:, None], llr=True)
    assert np.isfinite(found.llr).all()
    errors = np.mean(found.indices != sent[:, 0], axis=(1, 2))
    assert errors[0] > 0.5
    assert errors[5:].max() < 0.05
    np.testing.assert_allclose(demapper(y[3, 0], no[3]), found.llr[3], rtol=1e-3, atol=1e-3)
    assert demapper(y[:0, 0], 1.0).shape == (0, 40, 2, 2)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("chunk_items", [2**10, 2**14, 2**18])
def test_no_result_depends_on_how_the_frames_are_shared_out(threads, chunk_items, monkeypatch):
    channel = custom.Smooth(WHITE)
    y, no, _, prior = draw(channel, 18, 11, 21)
    demapper = tracker(channel, precision="single")
    whole = demapper(y, no), demapper(y, no, prior)
    monkeypatch.setattr(ep_track, "_CHUNK_ITEMS", chunk_items)
    monkeypatch.setattr("ncsim.support.threads._num_threads", threads)
    np.testing.assert_array_equal((demapper(y, no), demapper(y, no, prior)), whole)


def test_the_back_ends_agree_where_sites_scatter():
    y, no, _, prior = draw(custom.Smooth(WHITE, 0.7), 15, 2, 9)
    slow, options = custom.Smooth(ncsim.uncorrelated(2, 2, [3, 0.5]), 0.01), {"num_iter": 4, "damping": 0.8}
    kernel, form = (tracker(slow, backend=backend, **options)(y, no, prior) for backend in BACKENDS)
    np.testing.assert_allclose(kernel, form, atol=1e-6)


def test_gradients_reach_a_block_from_its_neighbours():
    channel = custom.Smooth(WHITE)
    y, no, _, _ = draw(channel, 3, 1, 5)
    demapper, step = tracker(channel), np.zeros_like(y)
    step[0, 4, 1, 0], y = 1e-5, tf.constant(y)
    with tf.GradientTape() as tape:
        tape.watch(y)
        first = demapper(y, no)[0, 0, 0, 0]
    slope = (demapper(y + step, no) - demapper(y - step, no))[0, 0, 0, 0] / 2e-5
    assert abs(slope) > 1e-3
    assert tape.gradient(first, y)[0, 4, 1, 0].numpy().real == pytest.approx(float(slope), rel=1e-4)


def test_it_follows_a_channel_that_changes_in_place_until_a_correlation_is_assigned():
    channel = custom.Smooth(WHITE)
    y, no, _, _ = draw(channel, 3, 1, 9)
    demapper = tracker(channel)
    before = demapper(y, no)
    channel.turn, channel.correlation = 0.5, CORRELATED
    np.testing.assert_array_equal(demapper(y, no), tracker(custom.Smooth(CORRELATED, 0.5))(y, no))
    channel.turn, demapper.correlation = 0.1, WHITE
    np.testing.assert_array_equal(demapper(y, no), before)


def coded(channel, demapper, passes, k=40):
    code = ncsim.TurboCode(k, decoder="compiled")
    return ncsim.Link(ncsim.Mapper(demapper.constellation), channel, demapper, code, 0, num_passes=passes)


def test_a_link_gains_from_it_and_from_passes_and_runs_in_a_graph_and_after_saving(tmp_path):
    channel, points = ncsim.TDLChannel(WHITE, speed_kmh=100), systems.precoded(2, 3, 2)
    links = [coded(channel, ncsim.EPDemapper(points, WHITE), 3)]
    links += [coded(channel, ncsim.EPTrackDemapper(points, channel), passes) for passes in (1, 3)]
    links[2].save(tmp_path / "link.keras")
    sent = [link(128, snr_db=0.0) for link in links]
    ep, once, thrice = (np.any(b != b_hat, axis=2) for b, b_hat in sent)
    for worse, better in (ep, once), (once, thrice):
        assert worse.sum() - better.sum() > 2 * np.sqrt(np.sum(worse != better))
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    np.testing.assert_array_equal(tf.function(loaded)(128, snr_db=0.0)[1], sent[2][1])


def test_xla_keeps_frames_whole_when_it_cuts_a_batch(monkeypatch):
    channel = custom.Smooth(WHITE)
    y, no, _, _ = draw(channel, 3, 5, 6)
    monkeypatch.setattr(ncsim.EPTrackDemapper, "max_blocks", 16)
    demapper = tracker(channel, num_iter=2)
    np.testing.assert_allclose(
        tf.function(demapper, jit_compile=True)(y, tf.constant(no, tf.float64)), demapper(y, no), atol=1e-5
    )


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (lambda: WHITE, "channel must be the Channel that the receiver assumes, got ndarray"),
        (lambda: custom.Drifting(WHITE), "how the blocks of Drifting depend on each other: override"),
        (lambda: with_factor(lambda blocks: None), "how the blocks of Mine depend on each other"),
        (
            lambda: with_factor(lambda blocks: np.ones((blocks, 1))),
            r"\[K=2, num_blocks=150, r\], got \[150, 1\]",
        ),
        (lambda: with_factor(lambda blocks: np.ones((2, blocks, 0))), "Mine.block_factor"),
        (lambda: with_factor(lambda blocks: np.full((2, blocks, 1), np.nan)), "Mine.block_factor holds NaN"),
        (lambda: custom.Smooth(ncsim.uncorrelated(2, 171)), r"at most T\*N = 512 samples, got 513"),
        (
            lambda: custom.Smooth(ncsim.uncorrelated(2, 170)),
            "N=170, ep-track takes frames of at most 145 blocks, got 150",
        ),
        (lambda: ncsim.TDLChannel(WHITE, tile=(1, 3)), r"tile and num_symbols \(\(3, 1\), 14\), but"),
    ],
)
def test_what_it_cannot_track_is_refused_as_the_link_is_built(channel, message):
    def build():
        demapper = ncsim.EPTrackDemapper(POINTS, channel())
        true = ncsim.TDLChannel(ncsim.uncorrelated(*demapper.correlation.shape[:2]), tile=(3, 1))
        coded(true, demapper, 1, k=96)

    with pytest.raises(InputError, match=message):
        build()


def test_a_factor_that_holds_the_gain_gets_a_warning():
    with pytest.warns(UserWarning, match="gives a block the power 4, but is read as for a gain of 1"):
        with_factor(lambda blocks: np.full((2, blocks, 1), 2.0)).checked_factor(5, 3)


def test_reuse_is_refused():
    channel = ncsim.RayleighBlockFading(WHITE)
    with pytest.raises(InputError, match="EPTrackDemapper ties them together"):
        ncsim.reuse_blocks(coded(channel, ncsim.EPTrackDemapper(POINTS, channel), 1), 1, 0.0, 2)
