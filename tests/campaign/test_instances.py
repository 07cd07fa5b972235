"""Campaigns on what the user has: links, instances, points and arrays."""

import copy
import pickle
import sys
import threading
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder

import ncsim
from ncsim import InputError
from ncsim.campaign import Experiment, Store, load_experiment, run
from ncsim.campaign.running import simulator
from ncsim.cli import main
from tests import custom, systems
from tests.campaign.stand_in import Recorder, counts, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")

SYSTEM = systems.System(systems.precoded(3, 3, 2), ncsim.uncorrelated(2, 3))
POINTS, WHITE = SYSTEM
SIZES = {"users": 2, "coherence_time": 4, "bits": 3, "antennas": 3}
BUDGET = {"snr": 0, "max_frames": 3, "target_errors": 0}
CORRELATED = ncsim.local_scattering(3, [0.1, 1.0], gains=[2, 0.5])
OTHER_POINTS = systems.random_constellation((8, 8), 4, 0)


def make(kind=ncsim.Link, **parts):
    usual = {"mapper": ncsim.Mapper(POINTS), "channel": ncsim.RayleighBlockFading(WHITE)}
    return kind(**usual | {"demapper": SYSTEM.demapper("mmse-sia")} | parts)


def errors(link):
    frames = link.simulate(3, 0.0, stream=simulator.stream_of(0.0))
    return np.sum(frames.b != frames.b_hat)


class Scaled(custom.SingleUserDemapper):
    def __init__(self, constellation, correlation, power=1, **kwargs):
        super().__init__(constellation, correlation, **kwargs)
        self.power, self.bias = power, self.add_weight(shape=(8,), initializer="zeros")

    def log_posterior(self, y, no, log_prior):
        return self.power * super().log_posterior(y, no, log_prior) + self.bias


def trained(size=1.0, system=SYSTEM, **arguments):
    demapper = Scaled(*system, **arguments)
    demapper.bias.assign(size * np.arange(8))
    return demapper


class Halving(ncsim.Mapper):
    def call(self, bits):
        return 0.5 * super().call(bits)


class Contrary(ncsim.Link):
    def receive(self, y, no):
        return 1 - super().receive(y, no)


def reinterleaved():
    link = make(code=custom.Repetition(), num_passes=2, extrinsic_scale=0.7, seed=5)
    link.interleaver.seed = 3
    return link


def learned():
    points = ncsim.TrainableConstellation(POINTS)
    points.parts.assign_add(np.random.default_rng(0).normal(0, 0.3, points.parts.shape))
    return make(mapper=ncsim.Mapper(points), demapper=custom.SingleUserDemapper(points, WHITE))


def convolutional():
    encoder = ConvEncoder(rate=1 / 2, constraint_length=3)
    return make(code=ncsim.SionnaCode(encoder, ViterbiDecoder(encoder=encoder), 20))


LINKS = {
    "trained": lambda: make(demapper=trained(), channel=custom.Rice(WHITE, 0.5), seed=2),
    "mismatched": lambda: make(channel=ncsim.RayleighBlockFading(CORRELATED), noise_error_db=6),
    "other points": lambda: make(mapper=ncsim.Mapper(OTHER_POINTS)),
    "own mapper": lambda: make(mapper=Halving(POINTS), extra_noise=0.5),
    "own receive": lambda: make(Contrary),
    "own interleaver": reinterleaved,
    "learned points": learned,
    "blocks of Sionna's": convolutional,
}


@pytest.mark.parametrize("name", LINKS)
def test_a_link_counts_what_it_does_is_left_as_it_was_and_travels(name):
    link = LINKS[name]()
    weights, asked = link.get_weights(), Experiment(link={name: link}, **BUDGET)
    (row,) = run(asked).to_dataframe().itertuples()
    assert (row.label, row.bit_errors) == (name, errors(link))
    assert all(np.array_equal(a, b) for a, b in zip(weights, link.get_weights(), strict=True))

    travel = pytest.importorskip("ncsim.campaign.running.travel", reason="needs the cluster extra")
    assert errors(simulator.build_link(pickle.loads(travel.pack(asked.curves[0].job)))) == row.bit_errors


def test_a_link_of_built_in_parts_is_the_curve_that_its_settings_give():
    pairs = [
        (make(), {"code": "none", "demapper": "mmse-sia"}),
        (
            make(
                channel=ncsim.TDLChannel(ncsim.uncorrelated(2, 3, [1, 0.1]), "A", speed_kmh=120),
                demapper=ncsim.EPAKDemapper(
                    POINTS, ncsim.uncorrelated(2, 3, [1, 0.1]), num_iter=3, backend="numba"
                ),
                code=ncsim.TurboCode(40, n=90, decoder="compiled"),
                num_passes=2,
                seed=4,
                noise_error_db=3,
            ),
            {
                "channel": "tdl-a(speed_kmh=120)",
                "gains": "1,0.1",
                "demapper": "epak(num_iter=3)",
                "backend": "numba",
            }
            | {"code": "turbo(k=40, n=90, decoder=compiled)", "passes": 2, "seed": 4, "assume": "noise-db=3"},
        ),
    ]
    for link, named in pairs:
        assert Experiment(link=link).curves[0].info.key == Experiment(**SIZES, **named).curves[0].info.key
    assert run(pairs[0][0], simulate=simulate).labels == ["MMSE-SIA"]


def test_a_run_takes_the_link_as_it_is_then():
    link, store = make(demapper=trained(0)), Store()
    asked = Experiment(link=link, **BUDGET)
    seen = []
    for change in (
        lambda: None,
        lambda: link.demapper.set_weights([np.arange(8)]),
        lambda: setattr(link, "demapper", SYSTEM.demapper("mmse-sia")),
        lambda: setattr(link, "noise_error_db", 20),
    ):
        change()
        seen += run(asked, store).to_dataframe().bit_errors.tolist()
        assert seen[-1] == errors(link)
    assert len(set(seen)) == 4


def test_a_layer_as_the_channel_follows_the_frames_seeds_and_keeps_its_own_draws():
    class Noisy(keras.layers.Layer):
        def __init__(self):
            super().__init__()
            self.rng = np.random.default_rng(0)

        def call(self, x, no):
            return np.swapaxes(x, 2, 3) @ self.rng.normal(size=(*x.shape[:3], 3))

    link = make(mapper=Halving(POINTS), channel=Noisy())
    asked, state, store = Experiment(link=link, **BUDGET), link.channel.rng.bit_generator.state, Store()
    run(asked.replace(max_frames=1), store)
    assert counts(run(asked, store)) == counts(run(asked))
    assert (type(link.channel), link.channel.rng.bit_generator.state) == (Noisy, state)


@pytest.mark.parametrize("system", [SYSTEM, systems.System(OTHER_POINTS, CORRELATED)])
def test_an_instance_supplies_its_system_to_the_demappers_beside_it(system):
    demapper = trained(system=system, power=2)
    asked = Experiment(demapper=["genie", demapper], code=custom.Repetition(30), **BUDGET)
    links = asked.links()
    assert list(links) == ["Genie", "Scaled (power=2)"]
    assert links["Scaled (power=2)"].demapper is demapper
    genie = links["Genie"]
    assert (genie.mapper.constellation, genie.code.k) == (system.constellation, 30)
    for part in (genie.channel, genie.demapper):
        np.testing.assert_allclose(part.correlation, system.correlation, atol=1e-12)
    if system is SYSTEM:  # So it can join a folder that holds the others already.
        alone = Experiment(demapper="genie", code=custom.Repetition(30), **SIZES)
        assert alone.curves[0].info.key == asked.curves[0].info.key


def test_an_instance_on_another_channel_says_what_it_assumes():
    asked = Experiment(demapper=trained(), code="none", sweep="fading=uncorrelated,correlated")
    assert list(asked.links()) == ["Scaled, uncorrelated", "Scaled, correlated, assumes correlation=its own"]


def test_instances_of_one_class_are_curves_of_their_own_and_resume_in_any_order(tmp_path):
    a, b, recorder = trained(1), trained(2), Recorder()
    both = run(
        Experiment(demapper=[a, b, trained(3, name="c")], code="none", **BUDGET), tmp_path, simulate=simulate
    )
    assert both.labels == [
        f"Scaled ({tmp_path.name}) (1)",
        f"Scaled ({tmp_path.name}) (2)",
        "Scaled (name=c)",
    ]
    again = run(
        Experiment(demapper=[copy.deepcopy(b), a], code="none", **BUDGET), tmp_path, simulate=recorder
    )
    assert [curve.info.key for curve in again.curves] == [curve.info.key for curve in both.curves[1::-1]]
    assert not recorder.units


def test_points_and_arrays_give_the_counts_of_their_files(tmp_path):
    OTHER_POINTS.save(tmp_path / "points.npz")
    np.save(tmp_path / "matrices.npy", CORRELATED)
    rest = {"demapper": "genie", "code": "none", **BUDGET}
    files = Experiment(constellation=tmp_path / "points.npz", correlation=tmp_path / "matrices.npy", **rest)
    given = Experiment(constellation=OTHER_POINTS, sweep={"correlation": [CORRELATED, np.eye(3)]}, **rest)
    rows = run(given, tmp_path / "out").to_dataframe()
    assert rows.bit_errors[0] == run(files).to_dataframe().bit_errors[0] != rows.bit_errors[1]
    assert list(rows.fading) == ["correlated", "uncorrelated"]
    with pytest.raises(InputError, match="the contents of the constellation differ"):
        run(given.replace(constellation=POINTS), tmp_path / "out")


TRAINED = """
from tests.campaign.test_instances import Scaled, trained

ready = trained()

def load(constellation, correlation, size=1.0):
    return trained(size, (constellation, correlation))

def wrong(constellation, correlation):
    return Scaled
"""


def test_a_module_name_may_be_an_instance_or_a_function(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("nets.py").write_text(TRAINED)
    words = [
        "run",
        "--code",
        "none",
        "--snr",
        "0",
        "--max-frames",
        "3",
        "--target-errors",
        "0",
        "--out",
        "out",
        "--demapper",
    ]
    assert main([*words, "nets:ready,nets:load,nets:load(size=3)"]) == 0
    expected = [errors(make(demapper=trained(size))) for size in (1, 1, 3)]
    assert list(pd.read_csv("out/results.csv").bit_errors) == expected
    for name, message in (
        ("nets:ready(size=3)", "takes no options"),
        ("nets:wrong", "must return an instance"),
    ):
        assert main([*words, name]) == 2
        assert message in capsys.readouterr().err

    y, no, _ = SYSTEM.draw(0, 5)
    np.save("y.npy", y)
    np.testing.assert_array_equal(
        ncsim.detect_file("y.npy", *SYSTEM, no=no, demapper="nets:ready"), trained()(y, no)
    )
    with pytest.raises(InputError, match="ready is built already"):
        ncsim.detect_file("y.npy", *SYSTEM, no=no, demapper="nets:ready", output="symbol")


class Calling(ncsim.Link):
    def call(self, batch_size, ebno_db=None, snr_db=None):
        return super().call(batch_size, ebno_db, snr_db)


class Negating(custom.SingleUserDemapper):
    def call(self, y, no):
        return -super().call(y, no)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            lambda: {"link": make(), "antennas": 3, "seed": 1},
            "a link describes itself, so leave out antennas, seed",
        ),
        (lambda: {"link": make(), "sweep": "passes=1,2"}, "leave out sweep"),
        (lambda: {"link": make(), "assume": "noise-db=1"}, "leave out assume"),
        (lambda: {"link": [make()]}, "or a dict of labels and links"),
        (lambda: {"link": {"a": make(), "b": make()}}, "the links a and b are the same"),
        (lambda: {"link": make(Calling)}, "override simulate or receive"),
        (
            lambda: {"link": make(Contrary, code=custom.Repetition()), "reuse": 2},
            "would skip the link's own receive",
        ),
        (lambda: {"link": make(), "metrics": "rate"}, "with an ExactDemapper"),
        (
            lambda: {"demapper": trained(), "bits": 4},
            r"bits is \[4\] in the settings, but Scaled is built for \[3,3\]",
        ),
        (lambda: {"demapper": trained(), "sweep": "antennas=3,4"}, "antennas is 4 in the settings"),
        (lambda: {"demapper": trained(), "precision": "double"}, "precision is double"),
        (lambda: {"demapper": trained(), "backend": "numba"}, "backend is numba"),
        (lambda: {"demapper": trained(), "constellation": "exp-map"}, "built for other points"),
        (
            lambda: {"demapper": trained(), "channel": custom.Rice(ncsim.uncorrelated(2, 5))},
            "antennas is . for",
        ),
        (lambda: {"demapper": trained(), "sweep": "demapper.power=1,2"}, "unknown key 'power'"),
        (
            lambda: {"demapper": ["ep", trained(), Scaled(OTHER_POINTS, WHITE)]},
            "differ in their constellation",
        ),
        (lambda: {"demapper": custom.Rice(WHITE)}, "no subclass of ncsim.Demapper"),
        (lambda: {"demapper": Negating, "metrics": "gmi"}, "override log_posterior"),
        (lambda: {"channel": custom.Rice(WHITE), "fading": "correlated"}, "another correlation than fading"),
        (lambda: {"code": custom.Repetition(20), "info_bits": 40}, "info-bits is 40, but the code has k=20"),
        (lambda: {"code": ncsim.TurboCode(40), "decoder_iter": 3}, "decoder-iter is 3"),
        (lambda: {"constellation": POINTS, "users": 3}, "holds 2 users with T=4"),
        (lambda: {"constellation": ncsim.TrainableConstellation(POINTS)}, r"pass its freeze\(\)"),
        (lambda: {"correlation": WHITE}, "has 3 users, but the correlation has 2"),
        (lambda: {"correlation": -np.eye(4)}, "not positive semidefinite"),
    ],
)
def test_contradictions_are_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        run(Experiment(**settings()), simulate=None)


def test_a_file_cannot_give_a_link_and_its_title_may_start_with_that_word(tmp_path):
    (tmp_path / "e.toml").write_text('link = "trap:link"')
    with pytest.raises(InputError, match=r"must be an ncsim\.Link"):
        load_experiment(tmp_path / "e.toml")
    (tmp_path / "e.toml").write_text("Link budget\nbits = 3")
    with pytest.warns(UserWarning, match="for a title"):
        assert load_experiment(tmp_path / "e.toml").bits == (3,)


def test_a_part_that_cannot_travel_is_named_before_any_worker_starts(tmp_path):
    pytest.importorskip("distributed", reason="needs the cluster extra")
    lock = threading.Lock()

    class Locking(Scaled):
        def log_posterior(self, *arguments):
            with lock:
                return super().log_posterior(*arguments)

    class Tabled(Scaled):
        def log_posterior(self, *arguments):
            return getattr(self, "table", {}).get("sign", 1) * super().log_posterior(*arguments)

    patched = Tabled(POINTS, WHITE)
    patched.table = {"sign": -1}
    for part, cause in ((Locking, "pickle '_thread.lock'"), (patched, "that copy does something else")):
        asked = Experiment(demapper=part, code="none", **SIZES, **BUDGET)
        with pytest.raises(InputError, match=f"cannot travel to workers.*{cause}"):
            run(asked, tmp_path, client="never used")
        assert not (tmp_path / "experiment.json").exists()
