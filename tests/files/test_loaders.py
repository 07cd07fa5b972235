import numpy as np
import pytest
import scipy.io

import ncsim
from ncsim import InputError, load_blocks, load_correlation

MATRICES = ncsim.local_scattering(4, [-0.9, 0.2, 2.3], gains=[1, 2, 3])
Y = np.random.default_rng(0).normal(size=(6, 6, 8)).view(complex)


@pytest.fixture
def saved(tmp_path):
    def saved(array, suffix="npy"):
        path = tmp_path / f"data.{suffix}"
        writers = {"npy": np.save, "txt": np.savetxt, "mat": lambda f, a: scipy.io.savemat(f, {"data": a})}
        writers[suffix](path, array)
        return path

    return saved


@pytest.mark.parametrize(
    ("array", "suffix"),
    [
        (MATRICES, "npy"),
        (np.dstack(MATRICES), "mat"),
        (np.vstack(MATRICES), "txt"),
        (np.hstack(MATRICES), "txt"),
    ],
)
def test_each_layout_gives_the_same_correlation(saved, array, suffix):
    np.testing.assert_array_equal(load_correlation(saved(array, suffix)), MATRICES)


def test_one_matrix_serves_all_users_but_three_do_not_serve_two(saved):
    np.testing.assert_array_equal(load_correlation(saved(MATRICES[1]), num_users=2), MATRICES[[1, 1]])
    with pytest.raises(InputError, match="2 users, but the correlation has 3"):
        load_correlation(saved(MATRICES), num_users=2)


def test_a_cube_is_read_the_one_way_that_gives_correlations(saved):
    matrices = MATRICES[:, :3, :3]
    for array in (matrices, np.dstack(matrices)):
        np.testing.assert_array_equal(load_correlation(saved(array)), matrices)


def test_given_axes_are_obeyed(saved):
    path = saved(np.dstack(MATRICES[:, :3, :3]))
    np.testing.assert_array_equal(load_correlation(path, axes="NNK"), MATRICES[:, :3, :3])
    with pytest.raises(InputError, match="not Hermitian"):
        load_correlation(path, axes="KNN")


@pytest.mark.parametrize(
    ("array", "message"), [(np.ones((3, 4)), "expected the shape"), (Y[0, :4], "Hermitian")]
)
def test_what_is_no_correlation_is_refused(saved, array, message):
    with pytest.raises(InputError, match=message):
        load_correlation(saved(array))


@pytest.mark.parametrize(
    ("array", "suffix", "options"),
    [
        (Y, "npy", {}),
        (np.dstack(Y), "mat", {"axes": "TNB"}),
        (np.dstack(Y), "mat", {"coherence_time": 6, "num_rx_ant": 4}),
        (Y.swapaxes(1, 2), "npy", {"axes": "bnt"}),
        (np.vstack(Y), "txt", {"coherence_time": 6}),
        (np.vstack(Y).T, "txt", {"coherence_time": 6, "axes": "NT"}),
    ],
)
def test_each_layout_gives_the_same_blocks(saved, array, suffix, options):
    np.testing.assert_array_equal(load_blocks(saved(array, suffix), **options), Y)


def test_a_table_alone_is_one_block(saved):
    np.testing.assert_array_equal(load_blocks(saved(Y[0], "txt")), Y[:1])


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (Y, {}, r"ambiguous.*\(--axes BTN\) or .*\(--axes TNB\)"),
        (Y, {"coherence_time": 5}, "no whole blocks with T=5"),
        (Y, {"coherence_time": 3, "axes": "BTN"}, "no whole blocks with T=3"),
        (np.vstack(Y)[:-1], {"coherence_time": 6}, "no whole blocks"),
        (Y[None], {}, "expected the shape"),
    ],
)
def test_blocks_that_could_be_misread_are_refused(saved, array, options, message):
    with pytest.raises(InputError, match=message):
        load_blocks(saved(array, "mat"), **options)


def test_real_samples_get_a_notice(saved):
    with pytest.warns(UserWarning, match="no imaginary parts"):
        load_blocks(saved(Y.real))


@pytest.mark.parametrize("suffix", ["npy", "mat"])
def test_a_long_last_axis_is_the_blocks_unless_only_antennas_fit(saved, suffix):
    array = np.arange(2400).reshape(6, 4, 100) + 1j
    np.testing.assert_array_equal(load_blocks(saved(array, suffix)), np.moveaxis(array, 2, 0))
    np.testing.assert_array_equal(load_blocks(saved(array, suffix), coherence_time=4), array)
