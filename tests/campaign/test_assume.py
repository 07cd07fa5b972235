"""A receiver that is told other statistics than the channel has."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ncsim
from ncsim import InputError
from ncsim.campaign import Experiment, load_experiment, run
from ncsim.cli import main
from tests import custom

pytestmark = pytest.mark.usefixtures("no_pictures")

ANGLES = [0.1, 1.0, -1.0]
TRUE = {"angles": ANGLES, "spread_deg": 20, "gains": [2, 1, 0.5]}
MATRICES = ncsim.local_scattering(4, [2, 0, 1], gains=[3, 1, 1])
UNIT = MATRICES / np.array([3, 1, 1])[:, None, None]


def one(**settings):
    return Experiment(**{"demapper": "genie", "bits": 3, "code": "none"} | settings)


def link_of(**settings):
    (link,) = one(**settings).links().values()
    return link


def scattering(angles=ANGLES, spread_deg=20, gains=(2, 1, 0.5), spacing=0.5):
    return ncsim.local_scattering(
        4, angles, angular_spread=np.deg2rad(spread_deg), gains=gains, spacing=spacing
    )


@pytest.mark.parametrize(
    ("true", "assume", "told"),
    [
        (TRUE, "fading=uncorrelated", ncsim.uncorrelated(3, 4, [2, 1, 0.5])),
        (TRUE, "fading=correlated", scattering()),
        (TRUE, "Spread-Deg=5", scattering(spread_deg=5)),
        (TRUE, ["angles=0,1,2", "spacing=0.3"], scattering([0, 1, 2], spacing=0.3)),
        (TRUE, "gains=1", scattering(gains=1)),
        (TRUE, {"gains": [1, 2, 3], "fading": "uncorrelated"}, ncsim.uncorrelated(3, 4, [1, 2, 3])),
        (TRUE, {"correlation": MATRICES}, MATRICES),
        ({"correlation": MATRICES}, "fading=uncorrelated", ncsim.uncorrelated(3, 4, [3, 1, 1])),
        ({"correlation": MATRICES, "gains": 2}, "gains=4", 4 * UNIT),
        ({"correlation": MATRICES}, "gains=3,1,1", MATRICES),
        ({"correlation": MATRICES, "channel": "tdl-c"}, "gains=1", UNIT),
        ({"correlation": MATRICES}, ["gains=2", "fading=uncorrelated"], ncsim.uncorrelated(3, 4, 2)),
        (TRUE, {"correlation": MATRICES, "gains": 4}, 4 * UNIT),
        ({}, {"angles": ANGLES}, scattering(spread_deg=10, gains=1)),
        ({"channel": custom.Rice(MATRICES)}, "gains=1", UNIT),
    ],
)
def test_the_demapper_is_told_what_is_assumed_and_the_channel_keeps_the_truth(true, assume, told):
    link = link_of(**true, assume=assume)
    np.testing.assert_allclose(link.demapper.correlation, told, atol=1e-12)
    np.testing.assert_array_equal(link.channel.correlation, link_of(**true).channel.correlation)


def test_only_gains_assumed_beside_given_matrices_have_a_revision():
    tables = [
        {"correlation": MATRICES, "assume": "gains=1"},
        {"assume": {"correlation": MATRICES, "gains": 1}},
        {"correlation": MATRICES, "assume": "noise-db=1"},
        TRUE | {"assume": "gains=1"},
    ]
    assert [one(**table).curves[0].info.revisions for table in tables] == [{"assumption": 1}] * 2 + [{}] * 2


def test_gains_are_not_assumed_of_a_channel_that_sets_its_own():
    def strong(correlation):
        return custom.Rice(4 * correlation)

    with pytest.raises(InputError, match=r"sets gains of its own.*assume a correlation"):
        link_of(channel=strong, assume="gains=1")
    np.testing.assert_allclose(
        link_of(channel=strong, assume={"correlation": UNIT}).demapper.correlation, UNIT
    )


class Shadowed(ncsim.RayleighBlockFading):
    def coefficients(self, rng, num_blocks, coherence_time):
        return self.rayleigh(rng, num_blocks) * rng.lognormal()


class Clipping(ncsim.Link):
    def receive(self, y, no, indices=None):
        return super().receive(y / np.abs(y), no, indices)


@pytest.mark.filterwarnings("error")
def test_rate_and_tv_say_where_exact_detection_has_the_wrong_model():
    plain = link_of(demapper="exact", metrics="rate,tv", **TRUE, assume="noise-db=3")
    Experiment(link=plain, metrics="rate,tv")
    one(channel="tdl-c", metrics="gmi,bit-gmi")
    for settings, said in (
        ({"channel": "tdl-c(speed_kmh=250)", "metrics": "rate"}, "channel TDL-C departs .* lower bound"),
        ({"channel": Shadowed, "metrics": "rate"}, "channel Shadowed departs .* lower bound"),
        (
            {"curve": {"demapper": "ep", "channel": "cdl-a", "metrics": "tv"}},
            "CDL-A .* not from the true ones$",
        ),
    ):
        with pytest.warns(UserWarning, match=said):
            one(**settings)
    with pytest.warns(UserWarning, match="link Clipping departs .* lower bound"):
        Experiment(link=Clipping(plain.mapper, plain.channel, plain.demapper), metrics="rate")


def test_each_draw_of_the_angles_has_its_own_assumed_correlation():
    wrong, truly = (
        one(fading="correlated", draws=3, **settings).curves[0].job
        for settings in ({"assume": "spread-deg=3"}, {"spread_deg": 3})
    )
    np.testing.assert_array_equal(wrong.assumed.shapes, truly.correlations)


def test_on_off_keying_has_the_closed_form_of_its_mismatched_threshold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ncsim.Constellation([[0, 0], [2**0.5, 0]]).save("on-off.npz")
    words = "run --constellation on-off.npz --users 1 --antennas 1 --code none --demapper exact --snr 7"
    words += " --max-frames 200"
    assert (
        main([*words.split(), "--target-errors", "0", "--sweep", "assume.noise-db=-10,0,10", "--out", "out"])
        == 0
    )
    rows, no = pd.read_csv("out/results.csv"), 10**-0.7 / 2
    assert list(rows.label) == [f"Exact, assumes noise-db={db}" for db in (-10.0, 0.0, 10.0)]
    # |y|^2 is exponential with the mean no or no + 2, and the receiver compares it with the threshold of its own no.
    told = no * 10 ** (rows["assume.noise_db"] / 10)
    threshold = told * (told + 2) / 2 * np.log(1 + 2 / told)
    for row, truth in zip(
        rows.itertuples(), (np.exp(-threshold / no) + 1 - np.exp(-threshold / (no + 2))) / 2, strict=True
    ):
        assert stats.binomtest(row.symbol_errors, row.symbols, truth).pvalue > 1e-4


def test_the_draws_and_the_exact_rate_are_those_of_the_matched_run():
    settings = TRUE | {"demapper": "exact", "bits": 2, "snr": 0, "max_frames": 3, "metrics": "gmi,rate,tv"}
    tables = [{"demapper": "exact", "assume": each} for each in ({}, "noise-db=0", ["noise-db=9", "gains=1"])]
    matched, same, wrong = run(one(**settings, curve=tables)).to_dataframe().itertuples()
    assert (matched.bit_errors, matched.gmi) == (same.bit_errors, same.gmi)
    assert wrong.rate == matched.rate > matched.gmi > wrong.gmi
    assert wrong.tv > 0.05 > 1e-6 > matched.tv
    assert (matched.label, wrong.label) == ("Exact", "Exact, assumes noise-db=9.0, assumes gains=[1.0]")


def test_a_wrong_speed_changes_the_allowance_and_leaves_the_tiles():
    true, wrong = (link_of(channel="tdl-c", assume=each) for each in ((), "speed-kmh=1000"))
    tile = true.channel.tile_for(100, 6)
    fast = ncsim.TDLChannel(ncsim.uncorrelated(3, 4), speed_kmh=1000)
    assert tile != fast.tile_for(100, 6)
    fast.tile = tile
    sent, heard = (link.simulate(1, -5.0) for link in (true, wrong))
    np.testing.assert_array_equal(sent.y, heard.y)
    assert float(sent.no) < float(heard.no) == pytest.approx(10**0.5 / 6 + fast.extra_noise(100, 6))


def test_a_channel_that_places_its_users_takes_assumed_angles_as_its_options():
    job = one(channel="cdl-a", angles=ANGLES, assume="angles=0,1,2").curves[0].job
    assert (job.channel.options["angles"], job.assumed.options) == (tuple(ANGLES), {"angles": (0, 1, 2)})


class Blurred(custom.Rice):
    def __init__(self, correlation, factor=3.0, blur=0.1):
        super().__init__(correlation, factor)
        self.blur = blur

    def extra_noise(self, num_blocks, coherence_time):
        return self.blur


def test_an_option_of_the_users_channel_can_be_assumed():
    link = link_of(channel=Blurred, assume="blur=0.4")
    assert (link.channel.blur, link.extra_noise) == (0.1, 0.4)


def test_a_file_assumes_and_flags_join_it(tmp_path):
    np.save(tmp_path / "guess.npy", MATRICES)
    (tmp_path / "e.toml").write_text(
        'demapper = "ep"\n[assume]\ncorrelation = "guess.npy"\n[sweep]\nassume.noise-db = [0, 3]\n'
        '[[curve]]\ndemapper = "genie"\nassume.noise-db = 6\n'
    )

    def assumed(**changes):
        jobs = [curve.job for curve in load_experiment(tmp_path / "e.toml", **changes).curves]
        assert all(np.allclose(job.assumed.shapes[0], MATRICES) for job in jobs)
        return [job.assumed.noise_db for job in jobs]

    assert assumed() == [0, 6, 3]
    assert assumed(assume=["noise-db=1"]) == [1, 1]
    before = load_experiment(tmp_path / "e.toml").curves[0].info.key
    np.save(Path(tmp_path, "guess.npy"), 2 * MATRICES)
    assert load_experiment(tmp_path / "e.toml").curves[0].info.key != before
    assert one(assume="noise-db=3").replace(assume={}) == one()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"assume": "noise-db"}, "as KEY=VALUE"),
        ({"assume": "noise-db="}, "with a value"),
        ({"assume": ["noise-db=1", "noise_db=2"]}, "once"),
        ({"assume": "noise-db=1,2"}, "--sweep assume.noise-db=1,2"),
        ({"assume": "noise-db=nan"}, "finite"),
        ({"assume": "noise-db=61"}, "from -60 to 60"),
        ({"assume": "noise=3"}, "Did you mean 'noise-db'"),
        ({"assume": "antennas=8"}, "cannot assume 'antennas'"),
        ({"assume": "channel=trap:X"}, "cannot assume 'channel'"),
        ({"assume": "speed_kmh=3"}, "cannot assume 'speed_kmh' of the channel Rayleigh"),
        ({"assume": "tile=[2,3]", "channel": "tdl-c"}, "cannot assume 'tile'"),
        ({"assume": "speed_kmh=-1", "channel": "tdl-c"}, "speed_kmh must be from 0"),
        ({"assume": "speed_kmh=1", "channel": "tdl-c(allowance=false)"}, "has no effect"),
        ({"assume": "factor=1", "channel": Blurred}, "factor has no effect"),
        ({"assume": "spread-deg=5", "channel": "cdl-c"}, "not local scattering"),
        ({"assume": "spread-deg=5", "correlation": MATRICES}, "the angles too"),
        ({"assume": ["fading=uncorrelated", "spacing=1"]}, "no effect on uncorrelated"),
        ({"assume": "angles=0,1"}, "one angle for each of 3"),
        ({"assume": "gains=1,2"}, "one for each of 3"),
        ({"assume": {"correlation": np.eye(5)}}, "is for 5 antennas, not 4"),
        ({"assume": "correlation-axes=KNN"}, "add --assume correlation=FILE"),
        ({"assume": "fading=correlated", "antennas": 128}, "past the limit of 512"),
        ({"sweep": "assume=noise-db=3"}, "one assumption at a time"),
        ({"sweep": "assume.nois-db=0,3"}, "Did you mean 'noise-db'"),
    ],
)
def test_a_senseless_assumption_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        one(**settings)


def test_an_instance_takes_a_wrong_noise_and_no_other_correlation():
    demapper = ncsim.GenieDemapper(ncsim.precoded(ncsim.cube_split(4, 3), 3), MATRICES)
    assert link_of(demapper=demapper, assume="noise-db=3").noise_error_db == 3
    with pytest.raises(InputError, match="built with the correlation that it assumes"):
        one(demapper=demapper, assume="fading=uncorrelated")
