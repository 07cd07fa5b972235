"""Both back ends against the paper's equations in NumPy, and against independent vectors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncsim
from tests import paper, systems

BACKENDS = ["numba", "tensorflow"]
# EPAK is chaotic: a few more iterations would magnify rounding past any tolerance.
CASES = {
    "ep": (paper.ep, {}),
    "epak": (paper.epak, {"num_iter": 2, "num_exact_iter": 1}),
    "mmse-sia": (paper.mmse_sia, {}),
    "pocis": (paper.pocis, {}),
    "genie": (paper.genie, {}),
    "exact": (paper.exact, {}),
}
OUTSIDE_THE_METHOD = {
    ("pocis", "one-antenna"),
    ("pocis", "unequal-energy"),
    ("epak", "eight-correlated"),
    ("epak", "paper-correlated"),
    ("epak", "low-rank"),
}

pytestmark = pytest.mark.filterwarnings("ignore:EPAK's Kronecker")


def assert_matches(name, system, backend, options, snr_db=4.0, seed=0):
    demapper = system.demapper(name, output="symbol", backend=backend, precision="double", **options)
    y, no, indices = system.draw(snr_db, 3, seed)
    no = no * np.array([0.8, 1.0, 1.7])
    prior = np.random.default_rng(seed).standard_normal((3, *system.constellation.point_mask.shape))
    found = demapper(y, no, prior, **systems.told(demapper, indices)).numpy()
    for block in range(3):
        given = (system.constellation.users, system.correlation, y[block], no[block], prior[block])
        expected = CASES[name][0](*given, **options, **systems.told(demapper, indices[block]))
        for user, log_pmf in zip(found[block], expected, strict=True):
            np.testing.assert_allclose(np.exp(user[: len(log_pmf)]), np.exp(log_pmf), atol=1e-7, rtol=0)
            assert np.all(user[len(log_pmf) :] == -np.inf)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("name", "system"), [(a, b) for a in CASES for b in systems.NAMES if (a, b) not in OUTSIDE_THE_METHOD]
)
def test_matches_the_papers_equations(name, system, backend):
    assert_matches(name, systems.system(system), backend, CASES[name][1])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ep", {"num_iter": 3, "damping": [0.4, 1.0, 0.7]}),
        ("mmse-sia", {"num_iter": 2, "damping": 0.5}),
        ("epak", {"num_iter": 1, "num_exact_iter": 0}),
        ("pocis", {"num_iter": 1}),
    ],
)
def test_options_follow_the_equations(name, options, backend):
    assert_matches(name, systems.system("paper"), backend, options)


@given(
    name=st.sampled_from(["ep", "mmse-sia", "genie", "exact"]),
    sizes=st.lists(st.integers(2, 5), min_size=1, max_size=4),
    spare_time=st.integers(1, 3),
    antennas=st.integers(1, 6),
    correlated=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_kernels_match_at_any_size(name, sizes, spare_time, antennas, correlated, seed):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.3, 3, len(sizes))
    correlation = ncsim.uncorrelated(len(sizes), antennas, gains)
    if correlated:
        correlation = ncsim.local_scattering(antennas, rng.uniform(-3, 3, len(sizes)), gains=gains)
    system = systems.System(systems.random_constellation(sizes, len(sizes) + spare_time, seed), correlation)
    options = {"num_iter": 3, "damping": rng.uniform(0.3, 1, 3)} if name in ("ep", "mmse-sia") else {}
    assert_matches(name, system, "numba", options, seed=seed)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("system", ["paper-correlated", "unequal-sizes"])
def test_joint_decision_and_joint_posterior_match_brute_force(system, backend):
    system = systems.system(system)
    y, no, indices = system.draw(-3, 16)
    tables = [paper.joint(system.constellation.users, system.correlation, block, no) for block in y]
    best = np.array([np.unravel_index(table.argmax(), table.shape) for table in tables])
    shared = {"output": "symbol", "hard_out": True, "backend": backend, "precision": "double"}
    marginal = system.demapper("exact", **shared)
    np.testing.assert_array_equal(system.demapper("exact", joint=True, **shared)(y, no), best)
    assert np.any(marginal(y, no) != best), "these blocks must tell joint from marginal decisions"
    expected = [table[tuple(sent)] for table, sent in zip(tables, indices, strict=True)]
    np.testing.assert_allclose(marginal.joint_log_posterior(y, no, indices), expected, atol=1e-9)


VECTOR_KEYS = {
    "ep": ("ep", {}),
    "ep_with_prior": ("ep", {}),
    "ep_llr": ("ep", {"output": "bit"}),
    "epak_t0_0_iter_1": ("epak", {"num_exact_iter": 0, "num_iter": 1}),
    "epak_t0_2_iter_3": ("epak", {"num_iter": 3}),
    "mmse_sia": ("mmse-sia", {}),
    "pocis": ("pocis", {}),
    "genie": ("genie", {}),
    "exact": ("exact", {}),
}


@pytest.mark.parametrize("backend", [*BACKENDS, "arrays"])
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 1e-2)])
def test_matches_independent_vectors(shared, backend, precision, tolerance):
    paths = sorted((shared / "vectors").glob("*.npz"))
    assert paths
    for path in paths:
        data = np.load(path)
        system = systems.System(ncsim.Constellation(data["points"]), data["correlation"])
        for key in set(data) - {"points", "correlation", "angles", "no", "y", "indices", "prior"}:
            name, options = VECTOR_KEYS[key]
            options = {"output": "symbol", "precision": precision} | options
            if backend == "arrays":
                demapper = ncsim.arrays.detector(name, *system, **options)
            else:
                demapper = system.demapper(name, **options, backend=backend)
            prior = data["prior"] if key == "ep_with_prior" else None
            found = np.asarray(
                demapper(data["y"], data["no"], prior, data["indices"] if name == "genie" else None)
            )
            if key == "ep_llr":
                np.testing.assert_allclose(found, data[key], atol=tolerance, rtol=tolerance)
            else:
                np.testing.assert_allclose(
                    np.exp(found), np.exp(data[key]), atol=tolerance, rtol=0, err_msg=key
                )
