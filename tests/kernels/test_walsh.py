"""Points that are Cartesian products take the Walsh-Hadamard transform, and give what the paper's equations do."""

import numpy as np
import pytest

import ncsim
from ncsim import arrays
from ncsim.kernels.model import signal_model
from ncsim.kernels.tables import make_tables
from tests import custom, paper, systems, tracking

QAM = ncsim.pilot_constellation(2, 5, 4)


@pytest.fixture(autouse=True)
def wherever_it_is_faster(monkeypatch):
    """These systems are small, so that the equations are quick."""
    monkeypatch.setattr("ncsim.kernels.simd.walsh._WORTHWHILE", 1)


def two_antennas(points):
    return points, ncsim.uncorrelated(points.num_users, 2)


def with_tail():
    """One user has a whole group and six points more, and the other has too few for a group."""
    return ncsim.Constellation([np.vstack([QAM.users[0], -QAM.users[0][:6]]), QAM.users[1][:2]])


SYSTEMS = {
    "4-qam": lambda: (ncsim.pilot_constellation(2, 6, 4), ncsim.uncorrelated(2, 4, gains=[2, 0.5])),
    "8-qam": lambda: two_antennas(ncsim.pilot_constellation(1, 4, 8)),
    "16-qam": lambda: (ncsim.pilot_constellation(2, 4, 16), ncsim.local_scattering(3, [-0.5, 0.9])),
    "unequal-users": lambda: two_antennas(ncsim.pilot_constellation(3, 6, [8, 2, 4])),
    "tail": lambda: two_antennas(with_tail()),
    "cube-split": lambda: two_antennas(systems.precoded(4, 8, 2)),
    "superimposed": lambda: two_antennas(ncsim.superimposed(2, 5, 8)),
    "one-antenna": lambda: (QAM, ncsim.uncorrelated(2, 1)),
    "many-antennas": lambda: (QAM, ncsim.uncorrelated(2, 7)),
    "low-rank": lambda: (QAM, ncsim.local_scattering(10, [0.1, 0.3], angular_spread=0.02)),
}


def groups(points):
    model = signal_model(points, ncsim.uncorrelated(points.num_users, 2), False)
    return make_tables(model).spectrum.spans.shape[1]


def test_the_default_points_keep_the_plain_products_and_so_their_counts(monkeypatch):
    monkeypatch.undo()
    assert (groups(systems.precoded(4, 8, 3)), groups(ncsim.pilot_constellation(2, 7, 4))) == (0, 16)


def test_only_exact_products_take_the_transform():
    noise = np.random.default_rng(0).normal(0, 1e-9, QAM.points.shape) * (QAM.points != 0)
    assert groups(QAM) == groups(ncsim.Constellation(QAM.points.astype(np.complex64))) == 1
    assert not groups(ncsim.Constellation(QAM.points + noise))
    assert not groups(systems.random_constellation((64, 64), 4, 0))
    assert not groups(ncsim.pilot_constellation(2, 4, 4))


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(
    ("snr_db", "precision", "tolerance"), [(3, "double", 1e-9), (3, "single", 1e-3), (40, "single", 1e-4)]
)
def test_ep_follows_the_equations(name, snr_db, precision, tolerance):
    points, correlation = system = systems.System(*SYSTEMS[name]())
    assert groups(points)
    y, no, _ = system.draw(snr_db, 2)
    prior = np.random.default_rng(0).standard_normal((2, *points.point_mask.shape))
    found = arrays.detector("ep", *system, "symbol", num_iter=2, precision=precision)(y, no, prior)
    for block in range(2):
        truth = paper.ep(points.users, correlation, y[block], no, prior[block], num_iter=2)
        for user, expected in zip(found[block], truth, strict=True):
            np.testing.assert_allclose(user[: len(expected)], expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", ["mmse-sia", "genie", "exact"])
def test_other_detectors_follow_the_equations(name):
    points = ncsim.pilot_constellation(2, 5, [8, 2])
    system = systems.System(points, ncsim.local_scattering(2, [-0.5, 0.9]))
    (y,), no, (sent,) = system.draw(3, 1)
    told = {"indices": sent} if name == "genie" else {}
    found = arrays.detector(name, *system, "symbol", precision="double")(y, no, **told)
    truth = getattr(paper, name.replace("-", "_"))(points.users, system.correlation, y, no, **told)
    for user, expected in zip(found, truth, strict=True):
        np.testing.assert_allclose(user[: len(expected)], expected, atol=1e-9)


def test_tracking_follows_the_equations():
    points, correlation = system = systems.System(*two_antennas(QAM))
    (y, no, _), channel = system.draw(5, 3), custom.Smooth(correlation, 0.7)
    options, factor = {"num_iter": 2, "damping": 0.8}, channel.block_factor(3, 5)
    found = ncsim.EPTrackDemapper(points, channel, output="symbol", precision="double", **options)(y, no)
    between, prior = factor @ factor.conj().swapaxes(1, 2), np.full((3, 2, 64), -np.log(64))
    truth = tracking.ep_track(points.users, correlation, y, no, between, prior, **options)
    np.testing.assert_allclose(found, truth, atol=1e-7)
