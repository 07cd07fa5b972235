"""Links whose users may be silent or shadowed, and whose packets carry a check."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sionna.phy.utils import sim_ber

import ncsim
from ncsim import InputError, Traffic
from ncsim.link.crc import PacketCheck
from tests.custom import Rice, SingleUserDemapper

BASE = ncsim.pilot_constellation(1, 3, 4)
# TS 38.212, 5.1: the exponents of gCRC6, gCRC11, gCRC16 and gCRC24A.
GENERATORS = {
    6: (6, 5, 0),
    11: (11, 10, 9, 5, 0),
    16: (16, 12, 5, 0),
    24: (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0),
}


def turbo():
    return ncsim.TurboCode(40, decoder="compiled")


def make(
    users=20, demapper=ncsim.MMSESIADemapper, channel=ncsim.RayleighBlockFading, code=turbo, **arguments
):
    points = arguments.pop("points", None) or ncsim.signatures(BASE, users, 6)
    correlation = arguments.pop("correlation", ncsim.uncorrelated(points.num_users, 4))
    parts = ncsim.Mapper(points), channel(correlation), demapper(points, correlation), code and code()
    return ncsim.Link(*parts, **{"traffic": Traffic(active=2), "crc": code and 11} | arguments)


def lost(frames):
    return np.sum((frames.gains > 0) & ~frames.accepted)


def within(count, trials, probability):
    return stats.binomtest(int(count), int(trials), probability).pvalue > 0.001


@given(users=st.integers(1, 40), share=st.floats(0, 1), shadowing_db=st.floats(0, 20))
def test_a_heavier_traffic_only_adds_users(users, share, shadowing_db):
    uniform, active = np.random.default_rng(0).random((5, users, 2)), int(share * users)
    fewer, more = (Traffic(active=a, shadowing_db=shadowing_db).gains(uniform) for a in (active // 2, active))
    assert (np.count_nonzero(more, axis=1) == active).all()
    np.testing.assert_array_equal(fewer[fewer > 0], more[fewer > 0])
    assert np.count_nonzero(Traffic(activity=1).gains(uniform)) == 5 * users


def test_gains_follow_their_law_and_scale_the_power_on_any_channel():
    traffic = Traffic(activity=0.25, shadowing_db=6)
    frames = make(8, channel=Rice, code=None, traffic=traffic, frame_gains="ignored").simulate(150, 10.0)
    gains = np.asarray(frames.gains)
    assert within(np.count_nonzero(gains), gains.size, 0.25)
    assert stats.kstest(10 * np.log10(gains[gains > 0]), stats.norm(0, 6).cdf).pvalue > 0.001
    power = np.mean(np.abs(frames.y) ** 2, axis=(1, 2, 3)) / (gains.sum(axis=1) / 6 + float(frames.no))
    assert np.abs(power - 1).max() < 5 / np.sqrt(100 * 4)  # A frame has at least so many independent fades.
    assert not np.any(frames.b[frames.gains == 0])
    assert (gains == 0).all(axis=1).any()


def test_all_active_is_the_scheduled_link_and_a_frame_does_not_depend_on_its_batch():
    scheduled = make(3, traffic=None, crc=0, num_passes=2).simulate(6, -1.0)
    assert np.mean(scheduled.b != scheduled.b_hat) > 0
    assert len(scheduled) == 8
    assert np.all(scheduled.accepted)
    assert np.all(scheduled.gains == 1)
    for frame_gains in ("known", "estimated", "ignored"):
        frames = make(3, traffic=Traffic(activity=1), crc=0, frame_gains=frame_gains, num_passes=2).simulate(
            6, -1.0
        )
        for name in ("b", "b_hat", "y", "llr"):
            np.testing.assert_allclose(getattr(frames, name), getattr(scheduled, name), atol=1e-3)
    link = make(traffic=Traffic(activity=0.15, shadowing_db=4), num_passes=2)
    whole, part = link.simulate(5, 0.0), link.simulate(2, 0.0, first_frame=3)
    for name in ("gains", "gains_hat", "accepted", "b_hat", "llr"):
        np.testing.assert_array_equal(getattr(whole, name)[3:], getattr(part, name))
    np.testing.assert_array_equal(link.receive(whole.y, whole.no), whole.b_hat)


def test_the_users_that_send_are_detected_as_if_they_alone_were_registered():
    correlation = ncsim.local_scattering(4, np.linspace(-1, 1, 20))
    link = make(demapper=ncsim.EPDemapper, correlation=correlation, traffic=Traffic(active=3, shadowing_db=5))
    link.frame_gains = "known"
    frames = link.simulate(2, 0.0, posteriors=True)
    for gains, y, llr, posterior in zip(
        np.asarray(frames.gains), frames.y, frames.llr, frames.log_posterior, strict=True
    ):
        users = np.flatnonzero(gains)
        alone = ncsim.EPDemapper(
            link.mapper.constellation.points[users], correlation[users] * gains[users, None, None]
        )
        np.testing.assert_allclose(
            np.asarray(llr)[users].swapaxes(0, 1), alone(y, frames.no), atol=1e-3, rtol=1e-3
        )
        assert not np.any(llr[gains == 0])
        np.testing.assert_allclose(np.exp(posterior).sum(axis=-1), 1, atol=1e-4)
    np.testing.assert_array_equal(link.receive(frames.y, frames.no, gains=frames.gains), frames.b_hat)
    with pytest.raises(InputError, match="give gains"):
        link.receive(frames.y, frames.no)


@pytest.mark.parametrize("length", GENERATORS)
def test_the_check_is_the_standards_plus_a_mask_of_the_users_own(length):
    check, payloads = (
        PacketCheck(turbo(), length, 30),
        np.random.default_rng(0).integers(2, size=(30, 40 - length)),
    )
    packets, masks = (np.asarray(check.append(each)).astype(int) for each in (payloads, 0 * payloads))
    np.testing.assert_array_equal(packets[:, :-length], payloads)
    for word in packets ^ masks:  # Long division leaves nothing.
        for first in range(40 - length):
            word[first + length - np.array(GENERATORS[length])] ^= word[first]
        assert not word.any()
    assert check.passes(packets, np.arange(30)).all()
    assert not check.passes(0 * packets, np.arange(30)).any()
    assert len(np.unique(masks, axis=0)) > 15
    np.testing.assert_array_equal(PacketCheck(turbo(), length, 3).scramblers, check.scramblers[:3])


@pytest.mark.parametrize(("active", "snr_db"), [(0, -100.0), (0, 0.0), (1, 10.0)])
def test_a_silent_user_that_is_decoded_passes_as_often_as_the_checks_length_predicts(active, snr_db):
    """All users have the same points, so a silent user's demapper follows the codeword of the one that sends."""
    points = ncsim.Constellation(np.repeat(ncsim.signatures(BASE, 1, 6).points, 16, axis=0))
    link = make(
        points=points,
        demapper=SingleUserDemapper,
        traffic=Traffic(active=active),
        crc=6,
        frame_gains="ignored",
    )
    frames = link.simulate(100, snr_db)
    passed = np.asarray(frames.accepted)[frames.gains == 0]
    assert (
        passed.sum() <= stats.binom.isf(0.0005, passed.size, 2**-6)
        if snr_db < -50
        else within(passed.sum(), passed.size, 2**-6)
    )
    assert lost(frames) < 10  # The demapper allows for 15 others, so its LLRs are weak.


@pytest.mark.parametrize("decoder", ["compiled", "sionna"])
def test_the_polar_code_reports_the_verdict_of_its_own_check(decoder):
    code, rng = ncsim.PolarCode(12, 48, list_size=1, decoder=decoder), np.random.default_rng(0)
    decided, passed = code.decode_checked(noise := rng.normal(0, 3, (2, 320, 48)))
    np.testing.assert_array_equal(decided, code.decode(noise))
    assert set(np.unique(decided)) == {-1, 1}
    assert within(np.sum(passed), 640, 2**-6)
    assert np.all(code.decode_checked(4 * (2 * code(rng.integers(2, size=(5, 12))) - 1))[1])
    assert not np.any(code.decode_checked(1e-6 * noise[0, :20])[1])
    scheduled = make(2, code=lambda: code, traffic=None, crc=0).simulate(8, -3.0)
    assert 0 < lost(scheduled) < 16
    assert np.any(scheduled.b_hat[~scheduled.accepted])


@pytest.mark.parametrize(
    "code", [turbo, lambda: ncsim.PolarCode(32, 130, decoder="compiled")], ids=["turbo", "polar"]
)
def test_passes_find_the_users_that_accepted_packets_hid(code):
    class Strongest(ncsim.ActivityDetector):
        def estimate(self, y, no, known):
            for user, signal in known.items():
                (frame,) = np.flatnonzero([np.allclose(y, each) for each in truth.y])
                expected = points.points[user, truth.indices[frame, user]]
                assert np.mean(np.all(np.isclose(signal, expected), axis=1)) > 0.95  # But for the padding.
            gains = super().estimate(y, no, known)
            return gains * (np.arange(len(gains)) == gains.argmax())

    link = make(code=code, traffic=Traffic(active=3), crc=11 if code is turbo else 0)
    truth, points = link.simulate(4, 12.0), link.mapper.constellation
    link.activity_detector = Strongest(points, link.demapper.correlation, link.traffic)
    counts = []
    for link.num_passes in (1, 2, 6):
        counts.append(np.sum(frames := link.simulate(4, 12.0).accepted))
    assert counts[0] <= 4
    assert counts[0] < counts[1] < counts[2]
    assert not np.any(frames & (truth.gains == 0))


def test_a_frame_with_too_many_users_loses_the_weakest():
    link = make(demapper=lambda *system: ncsim.POCISDemapper(*system, max_users=2), frame_gains="known")
    link.traffic = Traffic(activity=0.1, shadowing_db=6)
    frames = link.simulate(12, 15.0)
    gains = np.asarray(frames.gains)
    assert np.count_nonzero(gains, axis=1).max() > 2
    np.testing.assert_array_equal(frames.gains_hat, gains * (gains >= np.sort(gains)[:, -2:-1]))
    crowd = make(1024, traffic=Traffic(active=17), frame_gains="known").simulate(1, 0.0)
    assert np.count_nonzero(crowd.gains_hat) == 16


class Told(SingleUserDemapper):
    needs_gains, seen = True, []

    def log_posterior(self, y, no, log_prior, gains):
        self.seen.append(np.asarray(gains[0]))
        return super().log_posterior(y, no - (len(self.correlation) - 1) / 6 + 0.1, log_prior)


class Scaled(ncsim.MMSESIADemapper):
    def __init__(self, constellation, correlation, factor=1.0):
        super().__init__(constellation, 2 * correlation, num_iter=1)
        self.factor = factor

    def log_posterior(self, y, no, log_prior):
        return self.factor * super().log_posterior(y, no, log_prior)


def test_a_demapper_of_the_users_gets_the_gains_or_is_built_for_the_users_found():
    frames = make(demapper=Told, traffic=Traffic(active=1, shadowing_db=3), frame_gains="known").simulate(
        2, 10.0
    )
    np.testing.assert_allclose(Told.seen[-2:], frames.gains, rtol=1e-6)
    assert lost(frames) == 0
    make(2, demapper=Told, traffic=None, crc=0).simulate(1, 0.0)
    assert Told.seen[-1].tolist() == [1, 1]
    own, stock = (
        make(demapper=Scaled),
        make(demapper=lambda points, xi: ncsim.MMSESIADemapper(points, 2 * xi, num_iter=1)),
    )
    own.demapper.factor = 0.0
    assert np.abs(own.simulate(1, 3.0).llr).max() < 1e-5
    own.demapper.factor = 1.0
    np.testing.assert_allclose(own.simulate(1, 3.0).llr, stock.simulate(1, 3.0).llr, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["ep", "ep-list", "exact", "genie", "pilot-mmse", "linear", "sesd", "ep-track"]
)
def test_a_demapper_serves_silent_and_shadowed_users(name):
    def demapper(points, correlation):
        kind = getattr(ncsim, ncsim.catalog.demappers.entry(name).class_name)
        return kind(
            points,
            ncsim.RayleighBlockFading(correlation) if name == "ep-track" else correlation,
            hard_out=name == "sesd",
        )

    traffic, points = Traffic(active=2, shadowing_db=2), ncsim.pilot_constellation(3, 5, 4)
    frames = make(
        points=points, demapper=demapper, code=None if name == "sesd" else turbo, traffic=traffic
    ).simulate(2, 15.0)
    np.testing.assert_array_equal(frames.accepted, frames.gains > 0)
    assert np.mean(frames.b != frames.b_hat) < 0.01


def test_on_a_3gpp_channel_the_allowance_follows_the_users_that_send():
    link = make(8, channel=lambda xi: ncsim.TDLChannel(xi, speed_kmh=250), traffic=Traffic(activity=0.2))
    frames, each = link.simulate(10, 12.0), link.channel.extra_noise(33, 6) / 8
    extra, sending = np.ravel(frames.no) - link.framing.snr_to_no(12.0), np.sum(frames.gains, axis=1)
    assert (sending == 0).any()
    assert extra[sending == 0].max() < 0.05 * each
    assert extra.sum() == pytest.approx(
        each * sending.sum(), rel=0.3
    )  # Some 16 packets, each of about 8 fades.
    np.testing.assert_array_equal(frames.accepted, frames.gains > 0)


@pytest.mark.parametrize("mode", [None, "graph"])
def test_sim_ber_counts_the_packets_that_were_sent_and_a_rejected_one_is_wrong(mode):
    link = make(traffic=Traffic(activity=0.05), crc=24)
    frames = link.simulate(10, link.ebno_to_snr(7.0))
    assert link.snr_to_ebno(0.0) == pytest.approx(10 * np.log10(33 * 6 / 16))
    _, bler = sim_ber(link, [7.0], 1, 10, graph_mode=mode, verbose=False)
    assert 0 < float(bler[0]) == pytest.approx(lost(frames) / np.count_nonzero(frames.gains))
    spared = frames._replace(b_hat=frames.b, accepted=tf.zeros_like(frames.accepted))
    assert np.all(np.sum(np.not_equal(*spared.sent_packets()), axis=2) == 1)


def test_a_saved_link_keeps_its_traffic_check_and_detector(tmp_path):
    link = make(demapper=lambda *system: ncsim.MMSESIADemapper(*system, max_users=5), num_passes=2)
    link.traffic = Traffic(activity=0.1, shadowing_db=3)
    link.activity_detector = ncsim.ActivityDetector(
        link.mapper.constellation, link.demapper.correlation, Traffic(active=1), -2
    )
    link.save(tmp_path / "link.keras")
    again = keras.saving.load_model(tmp_path / "link.keras")
    assert (again.traffic, again.crc, again.demapper.max_users) == (link.traffic, 11, 5)
    assert (again.activity_detector.traffic, again.activity_detector.threshold) == (Traffic(active=1), -2)
    np.testing.assert_array_equal(again(3, 4.0), link(3, 4.0))
    assert not {"traffic", "crc", "frame_gains"} & make(2, traffic=None, crc=0).get_config().keys()


class Faulty(ncsim.ActivityDetector):
    def estimate(self, y, no, known):
        return -np.ones(len(self.correlation))


class OwnReceive(ncsim.Link):
    def receive(self, y, no):
        return super().receive(y, no)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Traffic(activity=1.5), "probability activity must be from 0 to 1"),
        (lambda: Traffic(activity=0.1, active=2), "not both"),
        (lambda: Traffic(shadowing_db=-1), "shadowing_db"),
        (lambda: make(traffic=Traffic(active=21)), "21 users cannot be active, since only 20"),
        (lambda: make(traffic=0.1), "must be an ncsim.Traffic"),
        (lambda: make(crc=8), "6, 11, 16, 24"),
        (lambda: make(code=lambda: ncsim.PolarCode(16), crc=16), "leaves no payload"),
        (lambda: make(code=None, crc=16), "needs a code"),
        (lambda: make(traffic=None), "at most 16 users are detected at once, got 20"),
        (lambda: make(frame_gains="ignored"), "do not ignore the frame gains"),
        (lambda: make(demapper=ncsim.POCISDemapper), "N >= K"),
        (lambda: make(demapper=lambda *system: ncsim.EPDemapper(*system, max_users=1)), "max_users=1"),
        (
            lambda: make(demapper=lambda *system: ncsim.EPDemapper(*system, trainable_damping=True)),
            "needs_gains",
        ),
        (lambda: make().demapper(np.zeros((6, 4)), 1.0), "for_users"),
        (lambda: make(2).demapper(np.zeros((6, 4)), 1.0, gains=[1, 1]), "does not take gains"),
        (lambda: make(activity_detector=make(8)._searcher), "the demapper's sizes"),
        (
            lambda: make(activity_detector=Faulty(**make()._searcher.arguments()))(1, 0.0),
            "Faulty.estimate must",
        ),
        (lambda: OwnReceive(**make().arguments()), "own receive"),
        (lambda: ncsim.reuse_blocks(make(2, traffic=None), 1, 0.0, 2), "reuse does not serve"),
    ],
)
def test_what_a_link_cannot_do_is_refused_by_name(build, message):
    with pytest.raises(InputError, match=message):
        build()
