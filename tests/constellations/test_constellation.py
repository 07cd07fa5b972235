import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ncsim
from ncsim import Constellation, InputError


def unequal():
    return ncsim.precoded([ncsim.cube_split(3, 1), ncsim.cube_split(3, 3)])


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 20), st.sampled_from([1e-150, 0.01, 30, 1e150]))
def test_energy_is_normalised_with_a_notice_and_then_stays(seed, size, scale):
    points = np.random.default_rng(seed).normal(size=(2, size, 6)).view(complex)
    with pytest.warns(UserWarning, match="normalised to 1"):
        constellation = Constellation(scale * points)
    rms = np.sqrt(np.mean(np.sum(abs(points) ** 2, axis=2), axis=1))
    np.testing.assert_allclose(constellation.points, points / rms[:, None, None], atol=1e-14)
    assert Constellation(constellation.points) == constellation


def test_labels_count_from_the_most_significant_bit_and_padding_is_marked():
    constellation = unequal()
    assert (constellation.sizes, constellation.user_bits) == ((2, 8), (1, 3))
    assert constellation.labels[1].tolist() == [list(map(int, f"{i:03b}")) for i in range(8)]
    assert constellation.labels[0].tolist() == [[0, 0, 0], [1, 0, 0]] + [[0, 0, 0]] * 6
    assert constellation.bit_mask.tolist() == [[True, False, False], [True] * 3]
    np.testing.assert_array_equal(constellation.point_mask, constellation.points.any(axis=2))


def test_a_size_that_is_no_power_of_two_has_no_bits():
    constellation = Constellation(np.eye(3))
    assert not constellation.has_labels
    with pytest.raises(InputError, match="3 is no power of two"):
        _ = constellation.num_bits


def test_it_is_an_immutable_value():
    constellation = unequal()
    copy = pickle.loads(pickle.dumps(constellation))
    assert len({constellation, copy, ncsim.cube_split(4, 3)}) == 2
    with pytest.raises(ValueError, match="read-only"):
        copy.points[0, 0, 0] = 1


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.ones(4), "shape"),
        (np.ones((1, 4)), "number of points"),
        (np.ones((1025, 4, 3)), "1024"),
        (np.zeros((4, 3)), "are zero"),
        ([[1, np.nan], [0, 1]], "NaN"),
        ([np.eye(3), np.eye(4)], "same coherence time"),
        ("text", "numbers"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        Constellation(points)


def test_the_notebook_display_gives_sizes_distances_and_a_picture():
    page = ncsim.cube_split(4, 8)._repr_html_()
    assert "<td>256</td><td>8</td><td>4</td>" in page
    assert "<td>0.481507</td>" in page
    assert "data:image/png;base64,iVBOR" in page


def test_the_plot_leaves_out_padding_and_a_points_distance_to_itself():
    energy, distances = Constellation([np.eye(4)[:2], np.eye(4)]).plot().axes[:2]
    np.testing.assert_allclose(energy.images[0].get_array(), [[0.5, 0.5, 0, 0], [0.25] * 4])
    assert [steps.get_data().values[-1] for steps in distances.patches] == [1, 1]
