"""``ncsim.design``, judged by links that it never saw."""

import functools
import warnings

import numpy as np
import pytest

import ncsim
from ncsim import metrics
from ncsim.campaign import Experiment
from ncsim.constellations.designed import SIZES
from ncsim.constellations.subspaces import signal_spaces
from ncsim.designing import search

SMALL = {"users": 2, "coherence_time": 4, "antennas": 2, "bits": 3, "start": "cube-split"}
CODED = SMALL | {"snr": 0, "demapper": "mmse-sia", "steps": 60}
UNCODED = SMALL | {"snr": 15, "objective": "union-bound", "steps": 60}
CUBE = ncsim.precoded(ncsim.cube_split(3, 3), 2)

pytestmark = [pytest.mark.filterwarnings("ignore:this design is unfit"), pytest.mark.usefixtures("few_draws")]


@functools.cache
def coded():
    return ncsim.design(**CODED)


def rates(constellation, channel, snr_db, demapper=ncsim.MMSESIADemapper, frames=100):
    """Return the bitwise GMI of each frame, in bits a channel use."""
    link = ncsim.Link(
        ncsim.Mapper(constellation), channel, demapper(constellation, channel.correlation), seed=9
    )
    sent = link.simulate(frames, snr_db)
    llr = np.asarray(sent.llr)
    found = metrics.bit_gmi_samples(llr.swapaxes(1, 2), np.reshape(sent.b, llr.shape).swapaxes(1, 2)).mean(
        axis=1
    )
    return found[:, found.mean(axis=0).argmax()] / constellation.coherence_time


def surely_positive(samples):
    return samples.mean() > 4 * samples.std(ddof=1) / len(samples) ** 0.5


def test_a_link_measures_the_reported_rate_and_the_gain():
    found, channel = coded(), ncsim.RayleighBlockFading(ncsim.uncorrelated(2, 2))
    before, after = (rates(each, channel, 0.0) for each in (CUBE, found))
    assert surely_positive(after - before)
    for samples, (_, row) in zip((before, after), found.table.iterrows(), strict=True):
        assert abs(samples.mean() - row["bit-gmi"]) < 2 * row.margin < 0.2 * row["bit-gmi"]
    assert sum(found.by_user) == pytest.approx(found.value, rel=0.01)
    assert (found.complete, found.start, signal_spaces(found)[1]) == (True, "cube-split", (3, 3))


def test_the_table_describes_the_points():
    row, power = coded().table.loc["design"], np.abs(coded().points) ** 2
    lines = coded().points / np.linalg.norm(coded().points, axis=2, keepdims=True)
    closest = max(abs(np.vdot(a, b)) for a in lines[0] for b in lines[1])
    expected = [
        4 * power.max(),
        power.sum(axis=2).max(),
        ncsim.min_chordal_distance(coded()),
        (1 - closest**2) ** 0.5,
    ]
    np.testing.assert_allclose(row[["peak", "max_energy", "within", "between"]], expected)


def test_the_seed_fixes_the_design():
    assert ncsim.design(**CODED) == coded() != ncsim.design(**CODED, seed=1)


class Notched(ncsim.Channel):
    """Nothing arrives in the last channel use, which the correlation does not tell."""

    def coefficients(self, rng, num_blocks, coherence_time):
        return self.rayleigh(rng, num_blocks) * (np.arange(coherence_time) < coherence_time - 1)[:, None]


def test_the_channels_own_draws_shape_the_design():
    usual, own = (
        np.mean(np.abs(each.points[..., -1]) ** 2)
        for each in (coded(), ncsim.design(**CODED, channel=Notched))
    )
    assert own < usual / 2


def test_the_correlation_shapes_the_design():
    xi = ncsim.local_scattering(2, [-0.5, 0.5], gains=[1, 0.5])
    own = ncsim.design(**CODED, angles=[-0.5, 0.5], gains="1,0.5")
    assert own == ncsim.design(**CODED | {"antennas": None}, correlation=xi)
    channel = ncsim.RayleighBlockFading(xi)
    assert surely_positive(rates(own, channel, 0.0) - rates(coded(), channel, 0.0))


def test_the_union_bound_lowers_the_exact_detectors_errors_and_bounds_them():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = ncsim.design(**UNCODED)
    xi, errors = ncsim.uncorrelated(2, 2), []
    for each in (CUBE, found):
        link = ncsim.Link(ncsim.Mapper(each), ncsim.RayleighBlockFading(xi), ncsim.ExactDemapper(each, xi))
        sent = link.simulate(100, 15.0)
        errors.append(np.mean(sent.indices != sent.indices_hat, axis=(1, 2)))
    assert surely_positive(errors[0] / 1.5 - errors[1])
    assert surely_positive(found.value - errors[1])


@pytest.mark.parametrize("settings", [CODED, UNCODED], ids=["bit-gmi", "union-bound"])
def test_constraints_hold_for_users_of_unequal_sizes_on_several_draws(settings):
    own = {"bits": [2, 3], "fading": "correlated", "draws": 2, "steps": 10}
    found = ncsim.design(**settings | own, equal_energy=True, max_peak=1.5)
    power = np.abs(np.concatenate(found.users)) ** 2
    assert (found.sizes, found.steps > 0) == ((4, 8), True)
    np.testing.assert_allclose(power.sum(axis=1), 1)
    assert 4 * power.max() == pytest.approx(1.5)


def test_training_that_does_harm_leaves_the_best_start(monkeypatch):
    monkeypatch.setattr(search, "_RATE", -0.05)
    with pytest.warns(UserWarning, match="no training beat the start number 2"):
        found = ncsim.design(**CODED | {"start": ["cube-split", coded()], "steps": 10})
    np.testing.assert_allclose(found.points, coded().points, atol=1e-14)
    assert (found.value, found.steps) == (pytest.approx(coded().value), 0)


def test_ctrl_c_keeps_the_points_in_hand():
    def interrupt(done, total, best):
        if done == 30:
            raise KeyboardInterrupt

    found = ncsim.design(**CODED | {"steps": 10**6}, progress=interrupt)
    assert (found.complete, found.steps) == (False, 30)
    assert found.value > found.table["bit-gmi"].iloc[0]


def test_points_that_nearly_coincide_are_warned_of():
    points = CUBE.points.copy()
    points[1, 0] = points[1, 1]
    with pytest.warns(UserWarning, match="unfit for uncoded use"):
        ncsim.design(snr=0, antennas=4, start=ncsim.Constellation(points), steps=1, demapper="mmse-sia")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_peak": 0.9}, "no peak lies under the mean"),
        ({"objective": "gmi"}, "unknown objective"),
        ({"bits": 11}, "bits B of a design must be an integer from 1 to 10"),
        ({"users": 9, "coherence_time": 12}, "users K of a design"),
        ({"coherence_time": 17, "bits": 4}, "coherence time T of a design"),
        ({"coherence_time": 2}, "T > K"),
        ({"antennas": 9, "fading": "correlated"}, "design for correlated fading"),
        ({"antennas": 9, "channel": "cdl-c"}, "design for correlated fading"),
        ({"snr": 30, "gains": 1e4}, "strongest user's SNR"),
        ({"steps": 0}, "steps must"),
        ({"passes": 4}, "passes is a setting of a run"),
        ({"constellation": "pilot"}, "as start"),
        ({"antenas": 2}, "Did you mean 'antennas'"),
        ({"objective": "union-bound"}, "takes no demapper"),
        ({"demapper": "ep,mmse-sia"}, "one demapper with LLRs"),
        ({"demapper": "pilot-mmse"}, "pilot constellation"),
        ({"demapper": "pocis", "max_peak": 2}, "POCIS"),
        ({"start": "pilto"}, "Did you mean 'pilot'"),
        ({"start": []}, "lists nothing"),
        ({"start": CUBE.points}, "a start must be"),
        ({"start": CUBE, "bits": 4}, r"not 2\^bits"),
        ({"start": CUBE, "users": 3}, "leave out users"),
        ({"correlation": ncsim.uncorrelated(2, 2)}, "leave out antennas"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.design(**CODED | changes)


@pytest.mark.parametrize(("users", "time", "bits"), SIZES)
def test_a_shipped_design_beats_pilots_under_ep(users, time, bits):
    (curve, *_) = Experiment(constellation="designed", users=users, coherence_time=time, bits=bits).curves
    shipped, pilots = curve.job.constellation, ncsim.pilot_constellation(users, time, 4)
    assert shipped == ncsim.designed(users, time, bits)
    assert shipped.points.shape == (users, 2**bits, time)
    channel = ncsim.RayleighBlockFading(ncsim.uncorrelated(users, 4))
    snr, demapper = (-1.0, ncsim.EPDemapper) if users > 1 else (2.0, ncsim.GenieDemapper)
    own, other = (rates(each, channel, snr, demapper, 16) for each in (shipped, pilots))
    assert surely_positive(own - other)


@pytest.mark.parametrize("settings", [{"users": 2}, {"bits": 5}, {"bits": "6,8,8"}])
def test_another_size_is_sent_to_the_command(settings):
    with pytest.raises(ncsim.InputError, match="make one with ncsim design"):
        Experiment(constellation="designed", **settings)
