"""Every override takes effect or is refused by name, however it is made and however the link is used."""

import copy
import functools
import inspect

import numpy as np
import pytest
import tensorflow as tf

import ncsim
from ncsim import InputError
from ncsim.campaign import Experiment
from ncsim.link import sending
from tests import custom

POINTS, CORRELATION = ncsim.cube_split(2, 1), ncsim.uncorrelated(1, 2)
_RNG = np.random.default_rng(0)
PATHS = _RNG.normal(size=(8, 1, 2, 1, 1, 3, 2)).view(complex), 1e-6 * _RNG.random((8, 1, 1, 3))
KINDS = {
    "source": (ncsim.BinarySource, lambda cls: cls(0)),
    "code": (ncsim.TurboCode, lambda cls: cls(40, 2, decoder="compiled")),
    "interleaver": (ncsim.BitInterleaver, lambda cls: cls(132, 1)),
    "mapper": (ncsim.Mapper, lambda cls: cls(POINTS)),
    "channel": (ncsim.RayleighBlockFading, lambda cls: cls(CORRELATION)),
    "moving": (ncsim.SionnaChannel, lambda cls: cls(PATHS, CORRELATION, scale_drops=False)),
    "demapper": (ncsim.GenieDemapper, lambda cls: cls(POINTS, CORRELATION)),
    "link": (ncsim.Link, lambda cls: plain(cls)),
}


def erased(result):
    return 0 * result


def flipped(bits):
    return 1 - bits


def negated(llr):
    return -llr


def refusing(result):
    raise InputError("check_link says no")


# What each does to a method's result. At 30 dB the link loses no packet, and with any of these all.
RUINS = {
    "code.call": flipped,
    "code.encode": flipped,
    "code.decode": negated,
    "code.decode_checked": lambda both: (-both[0], both[1]),
    "code.decode_soft": lambda both: (-both[0], -both[1]),
    "interleaver.call": flipped,
    "interleaver.inverse": negated,
    "mapper.call": erased,
    "mapper.indices": flipped,
    "mapper.map_indices": erased,
    "mapper.points_in_double": erased,
    "channel.call": erased,
    "channel.coefficients": erased,
    "channel.rayleigh": erased,
    "moving.response": erased,
    "demapper.call": negated,
    "demapper.detect": lambda found: found._replace(llr=-found.llr),
    "demapper.log_posterior": negated,
    "demapper.points_in_double": lambda points: points[:, ::-1],
    "demapper.bit_decisions": flipped,
    "demapper.check_link": refusing,
    "link.simulate": lambda frames: frames._replace(b_hat=1 - frames.b_hat),
    "link.receive": flipped,
}
# These move one field of the frames, and lose nothing.
MOVES = {
    "source.call": (flipped, "b"),
    "channel.extra_noise": (lambda extra: 0.01, "no"),
    "moving.lost_share": (lambda share: share + 0.01, "no"),
    "moving.tile_for": (lambda tile: tile[::-1], "y"),
}
# The tests below have these, or they take no part in a simulation: they describe, copy or serve a part alone.
ELSEWHERE = {
    "block_factor",
    "checked_factor",
    "ebno_to_snr",
    "snr_to_ebno",
    "with_demapper",
    "for_users",
    "convert",
    "try_frame",
}
ELSEWHERE |= {"advance", "next_seeds", "restart", "build", "compute_output_shape", "summary", "arguments"}
ELSEWHERE |= {"get_config", "save", "save_own_variables", "load_own_variables", "set_weights"}
USES = ("uncoded", "one pass", "passes", "reuse")
IDLE = {"code.decode_soft": {"one pass", "reuse"}, "demapper.bit_decisions": set(USES[1:])}
SKIPPED = {
    target: f"own {target.split('.')[1]}"
    for target in ("link.simulate", "link.receive", "mapper.indices", "code.decode_checked")
}
NO_REUSE = SKIPPED | dict.fromkeys(
    ["moving", "channel.coefficients", "channel.rayleigh"], "set independent_blocks"
)
NO_KERNEL = ("demapper.log_posterior", "demapper.points_in_double")


def made(kind):
    base, build = KINDS[kind]
    return build(base)


def plain(cls=ncsim.Link, **parts):
    usual = {kind: made(kind) for kind in ("mapper", "channel", "demapper", "code") if kind not in parts}
    return cls(**usual | parts)


@functools.cache
def plain_frames(moving):
    return plain(channel=made("moving" if moving else "channel")).simulate(2, 30.0)


def overridden(target, change, way):
    """Return a link in which that method's result is changed, and the part that has the method."""
    kind, name = target.split(".")
    base, build = KINDS[kind]

    def method(*args, **kwargs):
        return change(usual(*args, **kwargs))

    usual = getattr(base, name)
    if way == "decorated":
        method = functools.wraps(usual)(method)
    part = build(base if way == "assigned" else type("Mine", (base,), {name: method}))
    link = part if kind == "link" else plain()
    if kind != "link":
        setattr(link, kind.replace("moving", "channel"), part)
    if way == "assigned":
        usual = getattr(part, name)
        setattr(part, name, method)
    return link, part


def lost(link, use):
    """Return the share of lost packets."""
    if use == "reuse":
        found = ncsim.reuse_blocks(link, 1, 30.0, 3)
        return found.packet_errors.sum() / found.packets
    frames = link.simulate(2, 30.0)
    return np.mean(np.any(frames.b != frames.b_hat, axis=-1))


@pytest.fixture
def untraced(monkeypatch):
    """Run the sending side without tracing it first, which would be most of the time. A test below has the graphs."""
    monkeypatch.setattr(sending, "graph_function", lambda function, *specs, **options: function)


def test_the_tables_hold_every_public_method():
    listed = {*RUINS, *MOVES, "link.call"}
    for kind, (base, _) in KINDS.items():
        for name, method in inspect.getmembers(base, inspect.isfunction):
            if name[0] != "_" and method.__module__.startswith("ncsim.") and name not in ELSEWHERE:
                assert {f"{kind}.{name}", f"{kind.replace('moving', 'channel')}.{name}"} & listed


@pytest.mark.usefixtures("untraced")
@pytest.mark.filterwarnings("ignore:above an SNR")
@pytest.mark.parametrize("way", ["subclass", "decorated", "assigned"])
@pytest.mark.parametrize("target", [*RUINS, *MOVES])
def test_an_override_takes_effect_or_is_refused_by_name(target, way):
    kind, name = target.split(".")
    change, field = MOVES.get(target) or (RUINS[target], None)
    if change is refusing:
        with pytest.raises(InputError, match=name):
            lost(overridden(target, change, way)[0], "one pass")
        return
    link, _ = overridden(target, change, way)
    code, refusal = link.code, NO_REUSE.get(target) or NO_REUSE.get(kind)
    for backend in ("numba", "tensorflow") + ("auto",) * (target in NO_KERNEL):
        if backend == "numba" and target in NO_KERNEL:
            with pytest.raises(InputError, match=f"own {name}|only the 'tensorflow'"):  # noqa: PT012
                link.demapper.backend = backend
                lost(link, "one pass")
            continue
        link.demapper.backend = backend
        if field:
            assert np.any(
                getattr(link.simulate(2, 30.0), field) != getattr(plain_frames(kind == "moving"), field)
            )
        for use in USES[kind in ("code", "interleaver") :]:
            link.num_passes = 1
            link.code, link.num_passes = None if use == "uncoded" else code, 2 if use == "passes" else 1
            if use == "reuse" and refusal:
                with pytest.raises(InputError, match=refusal):
                    lost(link, use)
            else:
                assert lost(link, use) == (not field and use not in IDLE.get(target, ())), (use, backend)


@pytest.mark.parametrize(
    "target", ["code.encode", "mapper.map_indices", "channel.rayleigh", "demapper.points_in_double"]
)
def test_a_method_that_is_assigned_after_the_first_use_replaces_the_graph(target):
    kind, name = target.split(".")
    part = getattr(link := plain(), kind)
    link.demapper.backend = "tensorflow"
    assert lost(link, "one pass") == 0
    usual = getattr(part, name)
    setattr(part, name, lambda *args: RUINS[target](usual(*args)))
    assert (lost(link, "one pass"), lost(plain(), "one pass")) == (1, 0)


def test_another_parts_method_and_a_patch_of_ncsims_own_class_are_overrides(monkeypatch):
    link, deaf = plain(), ncsim.GenieDemapper(ncsim.Constellation(POINTS.points[:, ::-1]), CORRELATION)
    link.demapper.call = deaf.call
    assert lost(link, "one pass") == 1
    monkeypatch.setattr(
        ncsim.TurboCode, "decode", lambda self, llr, usual=ncsim.TurboCode.decode: -usual(self, llr)
    )
    assert (lost(plain(), "reuse"), lost(plain(num_passes=2), "passes")) == (1, 1)


class Wavering(custom.Repetition):
    """Its decode_soft is sure of nothing, so that every pass runs."""

    def decode(self, llr):
        self.seen = np.asarray(llr)
        return super().decode_soft(llr)[0]

    def decode_soft(self, llr):
        self.last = np.asarray(llr)
        posteriors, extrinsic = super().decode_soft(llr)
        return 1e-3 * posteriors, extrinsic


def test_an_own_decode_decides_once_on_the_last_passes_input():
    code = Wavering(20)
    points = ncsim.cube_split(2, 3)
    parts = {
        "mapper": ncsim.Mapper(points),
        "demapper": ncsim.GenieDemapper(points, CORRELATION),
        "code": code,
    }
    plain(**parts).simulate(3, 0.0)
    first = code.seen
    frames = plain(**parts, num_passes=3).simulate(3, 0.0)
    assert np.abs(code.seen - first).max() > 0.1
    np.testing.assert_array_equal(code.seen.ravel(), code.last.ravel())
    np.testing.assert_array_equal(frames.b_hat, code.seen.reshape(3, 1, 3, 20).sum(axis=2) > 0)


class Counting(custom.SingleUserDemapper):
    blocks = 0

    def log_posterior(self, y, no, log_prior):
        self.blocks += y.shape[0] or 0
        return super().log_posterior(y, no, log_prior)


RECEIVERS = {
    "changes the noise": (lambda receive, y, no: receive(y, 10 * no), 10, 1),
    "takes frame by frame": (
        lambda receive, y, no: tf.concat([receive(y[i : i + 1], no) for i in range(2)], 0),
        0,
        2,
    ),
    "detects in a graph of its own": (lambda receive, y, no: tf.function(receive)(y, no), 0, 2),
    "detects nothing": (lambda receive, y, no: tf.zeros([2, 1, 100]), 0, 1),
}


@pytest.mark.parametrize("name", RECEIVERS)
def test_the_frames_show_the_detection_that_an_own_receive_made_of_them_all(name):
    own, error_db, times = RECEIVERS[name]
    link = plain(demapper=Counting(POINTS, CORRELATION), code=None)
    link.receive = functools.partial(own, link.receive)
    frames = link.simulate(2, 0.0, posteriors=True)
    assert link.demapper.blocks == 200 * times
    same = plain(demapper=link.demapper, code=None, noise_error_db=error_db).simulate(2, 0.0, posteriors=True)
    np.testing.assert_allclose(frames.log_posterior, same.log_posterior, atol=1e-5)
    np.testing.assert_allclose(tf.function(link.simulate)(2, 0.0).llr, same.llr, atol=1e-5)


def test_reuse_refuses_an_interleaver_that_changes_the_llrs():
    for change in (lambda llr: 0.5 * llr, lambda llr: tf.clip_by_value(llr, -8, 8)):
        with pytest.raises(InputError, match="interleaver's own inverse"):
            lost(overridden("interleaver.inverse", change, "subclass")[0], "reuse")


@pytest.mark.parametrize("way", ["subclass", "decorated", "assigned"])
def test_a_campaign_takes_a_links_own_ebno_and_refuses_what_it_would_skip(way):
    usual = Experiment(link=plain(), ebno=3).curves[0].budget.snr_db[0]
    for name, shift in (("ebno_to_snr", -1), ("snr_to_ebno", 1)):
        link, _ = overridden(f"link.{name}", lambda db, shift=shift: db + shift, way)
        assert Experiment(link=link, ebno=3).curves[0].budget.snr_db[0] == pytest.approx(usual - 1)
    for target, settings in (("link.call", {}), *((target, {"reuse": 2}) for target in SKIPPED)):
        with pytest.raises(InputError, match=rf"(own |\.){target.split('.')[1]}"):
            Experiment(link=overridden(target, lambda result: result, way)[0], **settings)


@pytest.mark.parametrize("way", ["subclass", "decorated", "assigned"])
@pytest.mark.parametrize("name", ["block_factor", "checked_factor"])
def test_a_tracker_hears_a_channels_own_factor(name, way):
    link, channel = overridden(f"moving.{name}", lambda factor: 0.5 * factor, way)
    found = []
    for assumed in (channel, made("moving")):
        link.demapper = ncsim.EPTrackDemapper(POINTS, assumed)
        found.append(link.simulate(1, 0.0).llr)
    assert np.abs(found[0] - found[1]).max() > 0.1


def test_a_demapper_says_itself_that_it_needs_frames_or_the_channel():
    class Told(custom.SingleUserDemapper):
        needs_channel = True

        def __init__(self, constellation, channel):
            super().__init__(constellation, channel.correlation)
            self.channel = channel

    class Framewise(custom.SingleUserDemapper):
        def __init__(self, constellation, correlation):
            super().__init__(constellation, correlation)
            self.needs_frames = True

    sizes = {"users": 1, "coherence_time": 2, "bits": 1, "info_bits": 40, "decoder": "compiled"}
    (link,) = Experiment(**sizes, demapper=Told).links().values()
    assert isinstance(link.demapper.channel, ncsim.RayleighBlockFading)
    for part in (Told, Framewise, lambda points, correlation: Framewise(points, correlation)):
        with pytest.raises(InputError, match=r"(Told|Framewise) ties them together"):
            Experiment(**sizes, demapper=part, reuse=2)


def test_a_copy_says_which_assigned_method_it_lacks():
    link, _ = overridden("link.receive", flipped, "assigned")
    for make_copy in (copy.deepcopy, lambda link: link.with_demapper(link.demapper)):
        with pytest.warns(UserWarning, match="lacks its assigned receive"):
            make_copy(link)
    travel = pytest.importorskip("ncsim.campaign.running.travel", reason="needs the cluster extra")
    with pytest.raises(InputError, match=r"cannot travel.*lacks its assigned receive"):
        travel.check_travel([Experiment(link=link).curves[0].job])


def test_a_file_is_one_frame_for_a_demapper_that_needs_frames(tmp_path):
    class Measuring(ncsim.Demapper):
        needs_frames = True

        def log_posterior(self, y, no, log_prior, frame_blocks):
            return log_prior + [0, frame_blocks]  # noqa: RUF005

    np.save(tmp_path / "y.npy", np.full((5000, 2, 2), 0.5 + 0.5j))
    llr = ncsim.detect_file(tmp_path / "y.npy", POINTS, CORRELATION, no=0.1, demapper=Measuring)
    np.testing.assert_allclose(llr, 5000)
