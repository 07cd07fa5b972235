import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.special import logsumexp

import ncsim
from ncsim.catalog.demappers import DemapperSpec
from ncsim.cli import detect, main
from ncsim.link import recorded

CONSTELLATION = ncsim.precoded(ncsim.cube_split(3, 2), 2)
CORRELATION = ncsim.local_scattering(2, [-0.5, 1.0], gains=[1, 2])
Y = np.random.default_rng(0).normal(scale=0.6, size=(5, 4, 4)).view(complex)
NO = 0.25
SIZES = "--users 2 --coherence-time 4 --bits 2"
EXACT = f"{SIZES} --angles -0.5,1 --gains 1,2 --demapper exact --backend tensorflow --precision double"


def log_posterior():
    """Return the marginals by enumeration of both users' symbols."""
    joint = np.empty((len(Y), 4, 4))
    y = Y.reshape(len(Y), -1)
    for pair in itertools.product(range(4), repeat=2):
        points = CONSTELLATION.points[[0, 1], pair]
        covariance = NO * np.eye(8) + sum(map(np.kron, [np.outer(s, s.conj()) for s in points], CORRELATION))
        quadratic = np.einsum("bi,ij,bj->b", y.conj(), np.linalg.inv(covariance), y).real
        joint[:, *pair] = -quadratic - np.linalg.slogdet(covariance)[1]
    marginals = np.stack([logsumexp(joint, axis=2), logsumexp(joint, axis=1)], axis=1)
    return marginals - logsumexp(marginals, axis=2, keepdims=True)


def llr():
    p = np.exp(log_posterior())
    ones = np.stack([p[..., 2] + p[..., 3], p[..., 1] + p[..., 3]], axis=2)
    return np.log(ones / (1 - ones))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    np.save("points.npy", CONSTELLATION.points)
    np.save("correlation.npy", CORRELATION)
    np.save("three.npy", np.eye(3))


def run(options):
    return main(["detect", *options.split()])


def test_llrs_from_an_snr_in_a_csv_file():
    assert run(f"y.npy {EXACT} --snr 0 --out a.csv") == 0
    table = pd.read_csv("a.csv", index_col=["block", "user"])
    assert table.index.tolist() == list(np.ndindex(5, 2))
    np.testing.assert_allclose(table[["llr_0", "llr_1"]], llr().reshape(10, 2), atol=1e-8)


def test_posteriors_from_matlab_files_to_a_matlab_file():
    scipy.io.savemat("all.mat", {"rx": Y.T, "S": CONSTELLATION.points.T, "R": np.dstack(CORRELATION)})
    files = (
        "all.mat --variable rx --axes NTB --constellation all.mat --constellation-variable S "
        "--constellation-axes TMK --correlation all.mat --correlation-variable R --correlation-axes NNK"
    )
    assert run(f"{files} --no {NO} --demapper exact --backend tensorflow --output symbol --out a.mat") == 0
    np.testing.assert_allclose(scipy.io.loadmat("a.mat")["log_posterior"], log_posterior(), atol=1e-3)


def test_hard_decisions_replace_an_earlier_result_on_request():
    assert run(f"y.npy {EXACT} --no {NO} --hard-out --out a.npz") == 0
    np.testing.assert_array_equal(np.load("a.npz")["bits"], llr() > 0)
    assert run(f"y.npy {EXACT} --no {NO} --hard-out --output symbol --out a.npz --overwrite") == 0
    np.testing.assert_array_equal(np.load("a.npz")["indices"], log_posterior().argmax(axis=2))


def test_from_python_in_several_batches(monkeypatch):
    monkeypatch.setattr(recorded, "_BLOCKS_AT_ONCE", 3)
    result = detect.detect_file(
        "y.npy", CONSTELLATION, CORRELATION, no=NO, demapper="exact", backend="tensorflow", out="a.npy"
    )
    np.testing.assert_allclose(result, llr(), atol=1e-3)
    np.testing.assert_array_equal(np.load("a.npy"), result)


def test_samples_in_other_units_get_a_notice():
    np.save("y.npy", 100 * Y)
    with pytest.warns(UserWarning, match="check the scale"):
        detect.detect_file("y.npy", CONSTELLATION, CORRELATION, no=NO, demapper="exact", backend="tensorflow")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (SIZES, "exactly one"),
        (f"{SIZES} --no 1 --snr 3", "exactly one"),
        (f"{SIZES} --no 0", "positive"),
        (f"{SIZES} --snr nan", "finite"),
        ("--no 1", "T=6"),
        (f"{SIZES} --no 1 --antennas 3", "N=3"),
        (f"{SIZES} --no 1 --demapper epp", "Did you mean 'ep'"),
        (f"{SIZES} --no 1 --demapper genie", "symbols that were sent"),
        (f"{SIZES} --no 1 --demapper exact(joint=true)", "--hard-out"),
        (f"{SIZES} --no 1 --output llr", "bit, symbol"),
        (f"{SIZES} --no 1 --fading correlated", "--angles"),
        ("--no 1 --users 2 --constellation three.npy", "--output symbol"),
        (f"{SIZES} --no 1 --out ./y.npy --overwrite", "one of the inputs"),
        ("--no 1 --constellation points.npy --out points.npy --overwrite", "one of the inputs"),
        (
            f"{SIZES} --no 1 --correlation correlation.npy --out correlation.npy --overwrite",
            "one of the inputs",
        ),
        (f"{SIZES} --no 1 --out points.npy", "--overwrite"),
        (f"{SIZES} --no 1 --out y.npy/a.npy", "not a writable folder"),
    ],
)
def test_bad_input_is_refused_before_a_demapper_is_built(monkeypatch, capsys, options, message):
    monkeypatch.delattr(DemapperSpec, "build")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(f"y.npy {options}" + " --out a.npy" * ("--out " not in options)) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
