"""Where blocks lie on the grid, and what varying paths cost, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncsim.fading import ofdm
from ncsim.support.checks import InputError

sizes = st.integers(1, 6)


@given(sizes, sizes, st.integers(6, 14), st.integers(1, 40))
def test_each_block_has_a_rectangle_of_its_own_and_the_frame_is_no_wider_than_it_needs(
    tall, wide, symbols, blocks
):
    width = ofdm.width((tall, wide), blocks, symbols)
    grid = np.add.outer(np.arange(symbols), 1j * np.arange(width))
    places = ofdm.as_blocks(grid[None, None], (tall, wide), blocks)[:, 0, :, 0]
    assert len(np.unique(places)) == blocks * tall * wide
    assert np.all(places - places[:, :1] == grid[:tall, :wide].ravel())
    assert places.imag.max() == width - 1
    assert ofdm.fitting_tiles(blocks, tall * wide, (tall, wide), symbols, width) == [(tall, wide)]
    with pytest.raises(InputError, match=f"raise num_subcarriers to {width}"):
        ofdm.fitting_tiles(blocks, tall * wide, (tall, wide), symbols, width - 0.5)


def test_only_shapes_that_fit_are_offered():
    assert ofdm.fitting_tiles(14, 6, None, 14, None) == [(1, 6), (2, 3), (3, 2), (6, 1)]
    assert ofdm.fitting_tiles(14, 6, None, 14, 6) == [(1, 6), (2, 3)]
    assert ofdm.fitting_tiles(14, 6, None, 1, None) == [(1, 6)]


@given(sizes, sizes, st.floats(0, 1), st.floats(-0.5, 0.5))
def test_one_turning_path_loses_what_its_mean_over_the_tile_lacks(tall, wide, delay, doppler):
    h = np.exp(2j * np.pi * np.subtract.outer(doppler * np.arange(tall), delay * np.arange(wide)))
    path = ofdm.Scattering(np.array([[delay]]), np.cos(2 * np.pi * doppler * np.arange(6))[None, None])
    assert path.lost_share((tall, wide)) == pytest.approx([1 - abs(h.mean()) ** 2], abs=1e-6)


@pytest.mark.parametrize(("delay", "doppler"), [(0, 0.03), (0.05, 0), (0.2, 0)])
def test_the_leaked_share_is_that_of_a_sampled_ofdm_symbol(delay, doppler):
    time = np.arange(14000) / 14000
    window = np.exp(2j * np.pi * doppler * time) * (time >= delay - 1 / 14)
    lags = np.cos(2 * np.pi * doppler * 15 / 14 * np.arange(2))
    leaked = ofdm.Scattering(np.array([[delay]]), lags[None, None]).leaked_share()
    assert leaked == pytest.approx([1 - abs(window.mean()) ** 2], rel=0.01)
