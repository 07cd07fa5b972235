from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import ncsim
from ncsim import Constellation, InputError, load_constellation
from ncsim.constellations.distances import coherence, directions

pytestmark = pytest.mark.filterwarnings("error")
SHARED = Path(__file__).parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference files in ../shared are absent")
BASE = ncsim.cube_split(4, 4)
USERS = ncsim.precoded(BASE, 3)


@pytest.fixture
def load(tmp_path):
    def load(array, **options):
        np.save(tmp_path / "points.npy", array)
        return load_constellation(tmp_path / "points.npy", **options)

    return load


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.sampled_from([".npz", ".mat"]))
def test_a_saved_constellation_reopens_bit_for_bit(tmp_path_factory, sizes, suffix):
    rng = np.random.default_rng(sizes)
    saved = Constellation([directions(rng.normal(size=(size, 8)).view(complex)) for size in sizes])
    path = tmp_path_factory.getbasetemp() / f"saved{suffix}"
    saved.save(path)
    assert load_constellation(path) == saved


@pytest.mark.parametrize(("saved", "name"), [(BASE, "a.csv"), (BASE, "a.npy"), (USERS, "new/A.NPY")])
def test_bare_points_reopen_too(tmp_path, saved, name):
    saved.save(tmp_path / name)
    assert load_constellation(tmp_path / name) == saved


@pytest.mark.parametrize(("name", "message"), [("a.csv", r"write .*a\.npz"), ("a.xlsx", "end its name")])
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        USERS.save(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_version_1_stays_readable():
    first, second = load_constellation(Path(__file__).parent / "data" / "version1.npz").users
    assert first.tolist() == [[1, 0, 0], [0, 1j, 0]]
    assert second.tolist() == [[0, 0, 1], [0.6, 0.8j, 0], [0, -0.6, 0.8], [-1j, 0, 0]]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"ncsim_constellation": 2}, "version 2.*upgrade ncsim"),
        ({"ncsim_constellation": 1, "points": USERS.points, "sizes": [16, 16]}, "do not agree"),
        ({"ncsim_constellation": 1, "points": USERS.points, "sizes": [16, 8, 16]}, "do not agree"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, contents, message):
    np.savez(tmp_path / "a.npz", **contents)
    with pytest.raises(InputError, match=message):
        load_constellation(tmp_path / "a.npz")


@pytest.mark.parametrize("order", ["KMT", "TMK", "KTM", "MTK", "TKM", "MKT"])
def test_every_order_of_axes(load, order):
    array = np.einsum(f"KMT->{order}", USERS.points)
    assert load(array, axes=order.lower()) == USERS
    if order[1] != "K":
        assert load(array) == USERS
    else:
        with pytest.raises(InputError, match=rf'give axes="{order}" \(--constellation-axes {order}\)$'):
            load(array)


def test_unit_norms_settle_square_and_wide_arrays(load):
    for size in (3, 4, 8):
        points = directions(np.random.default_rng(size).normal(size=(size, 8)).view(complex))
        assert load(points) == load(points.T) == load(points.T[:, None]) == Constellation(points)


@pytest.mark.parametrize("points", [np.roll(np.eye(4), 1, axis=0), ncsim.optimized(4, 4).points[0] / 2])
def test_ambiguous_axes_name_the_option(load, points):
    with pytest.raises(InputError, match=r'ambiguous.*axes="MT" \(--constellation-axes MT\) or axes="TM"'):
        load(points)


def test_a_reading_from_the_shape_alone_comes_with_a_notice(load):
    points = np.random.default_rng(0).normal(size=(4, 16))
    with pytest.warns(UserWarning, match="16 points of 4 channel uses|normalised") as notices:
        assert load(points).sizes == (16,)
    assert len(notices) == 2


@pytest.mark.parametrize(
    ("axes", "message"), [("MM", "letters KMT or MT"), (3, "letters"), ("MT", "do not fit")]
)
def test_wrong_axes_are_refused(load, axes, message):
    with pytest.raises(InputError, match=message):
        load(USERS.points, axes=axes)


def test_padding_is_not_taken_for_points(load):
    unequal = ncsim.precoded([BASE, ncsim.cube_split(4, 3)])
    with pytest.warns(UserWarning, match="8 rows of user 1, all zero, as padding"):
        assert load(unequal.points, axes="KMT") == unequal


def test_repeated_points_get_a_notice(load):
    with pytest.warns(UserWarning, match="1 of the points of user 0"):
        load(BASE.points[0, [0, 0, *range(2, 16)]])


def test_a_column_of_parts_takes_its_sizes_from_its_name(tmp_path):
    column = np.concatenate([BASE.points.real.ravel(), BASE.points.imag.ravel()])
    for name in ("4x16_mine.txt", "4x15.txt", "mine.txt"):
        np.savetxt(tmp_path / name, column)
    assert load_constellation(tmp_path / "4x16_mine.txt") == BASE
    with pytest.raises(InputError, match="120 numbers, but it has 128"):
        load_constellation(tmp_path / "4x15.txt")
    with pytest.raises(InputError, match="in the file's name"):
        load_constellation(tmp_path / "mine.txt")


def test_unnamed_real_and_imaginary_columns_get_a_notice(tmp_path):
    np.savetxt(tmp_path / "a.csv", BASE.points[0].view(float), delimiter=",")
    with pytest.warns(UserWarning, match="re1, im1"):
        load_constellation(tmp_path / "a.csv")


def test_a_variable_is_chosen_by_name(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"Base": BASE.points[0].T, "all": USERS.points.T, "T": 6})
    assert load_constellation(tmp_path / "a.mat", variable="base") == BASE
    with pytest.raises(InputError, match=r"Base \[4, 16\].*--constellation-variable"):
        load_constellation(tmp_path / "a.mat")
    with pytest.raises(InputError, match="Did you mean 'all'"):
        load_constellation(tmp_path / "a.mat", variable="al")


@needs_shared
@pytest.mark.parametrize(
    ("name", "shape", "published"),
    [
        ("4x16_etf.txt", (1, 16, 4), 0.447214),
        ("6x16_etf.txt", (1, 16, 6), 0.333333),
        ("Cbest4x1x256.mat", (1, 256, 4), 0.806421),
        ("Cbest4x1x30.mat", (1, 30, 4), 0.577390),
    ],
)
def test_published_packings(name, shape, published):
    with pytest.warns(UserWarning, match="energy 3") if name.startswith("6x16") else nullcontext():
        constellation = load_constellation(SHARED / "user-files" / name)
    assert constellation.points.shape == shape
    assert coherence(constellation) == pytest.approx(published, abs=5e-7)


@needs_shared
@pytest.mark.parametrize("name", ["t6k3n4b4_corr", "t6k3n4b4_iid", "t6k3n4b8_iid", "t7k4n4b5_corr"])
def test_the_models_match_the_reference_vectors(name):
    path = SHARED / "vectors" / f"{name}.npz"
    time, users, antennas, bits = map(int, name[1:8:2])
    ours = ncsim.precoded(ncsim.cube_split(time - users + 1, bits), users)
    np.testing.assert_allclose(load_constellation(path).points, ours.points, atol=1e-12)
    with np.load(path) as vectors:
        np.testing.assert_array_equal(ncsim.load_blocks(path), vectors["y"])
        correlated = name.endswith("corr")
        model = ncsim.local_scattering(antennas, vectors["angles"]) if correlated else [np.eye(4)] * users
    np.testing.assert_allclose(ncsim.load_correlation(path), model, atol=1e-9)


@pytest.mark.parametrize("size", [16, 64])
def test_multi_antenna_codewords_are_named_and_get_no_hint(load, size):
    codewords = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 4, 4)).view(complex))[0]
    with pytest.raises(
        InputError, match=f"{size} multi-antenna codewords, of 4 channel uses and 2 "
    ) as refusal:
        load(codewords.transpose(1, 2, 0))
    assert "axes=" not in str(refusal.value)
    with pytest.warns(UserWarning, match="multi-antenna codewords.*read as 2 users"):
        load(codewords)
