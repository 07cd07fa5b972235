"""The polar code, against the text of TS 38.212."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder, PolarSCLDecoder

import ncsim
from ncsim.catalog import polar
from scripts import scan_codes
from tests import ts38212

# The default, each kind of rate matching, both placings of the parity checks, and segments with a filler and a pad.
SIZES = [(64, 192), (266, 640), (64, 100), (100, 1088), (20, 31), (12, 21), (12, 207), (12, 208), (19, 512)]
SIZES += [(359, 1088), (360, 1087), (361, 1088), (1012, 1088), (1013, 1037)]


@st.composite
def sizes(draw):
    k = draw(st.integers(12, 19) | st.integers(20, 480) | st.integers(20, 1012))
    return k, draw(st.sampled_from(list(scan_codes.accepted("polar", k, range(k + 9, 1089)))))


def assert_is_the_standards_and_decodes(k, n):
    code, bits = ncsim.PolarCode(k, n, list_size=1), np.random.default_rng(k).integers(2, size=(3, k))
    np.testing.assert_array_equal(code(bits), [ts38212.polar_encode(row, n) for row in bits])
    np.testing.assert_array_equal(code.decode(40 * code(bits) - 20) > 0, bits)


@pytest.mark.parametrize(("k", "n"), SIZES)
def test_the_codewords_are_the_standards_bit_for_bit_and_decode(k, n):
    assert_is_the_standards_and_decodes(k, n)


@settings(max_examples=10)
@given(sizes())
def test_so_they_are_at_any_size(size):
    assert_is_the_standards_and_decodes(*size)


def test_a_sample_of_the_scan_finds_nothing_and_the_scan_finds_sionnas_fault(monkeypatch):
    rng = np.random.default_rng(0)
    for k in [*range(263, 270), *rng.integers(12, 1014, 12).tolist()]:
        assert all(scan_codes.polar_decodes(k, n) for n in scan_codes.accepted("polar", k, range(k, 1089, 3)))
    faulty = polar.layout(266, 640)._replace(data=Polar5GEncoder(266, 640).info_pos)
    shortened = polar.layout(64, 100)
    for size, layout in (((266, 640), faulty), ((64, 100), shortened._replace(data=np.arange(53, 128)))):
        monkeypatch.setattr(polar, "layout", lambda k, n, layout=layout: layout)
        assert not scan_codes.polar_decodes(*size)


@pytest.mark.parametrize(
    ("k", "n"),
    [
        (64, 192),
        (64, 200),
        (266, 640),
        (266, 641),
        (32, 64),
        (12, 20),
        (12, 21),
        (12, 40),
        (1013, 1035),
        (360, 1088),
    ],
)
def test_a_curve_is_revised_just_where_its_codewords_are_not_sionnas(k, n):
    bits = np.random.default_rng(0).integers(2, size=(8, k)).astype("f")
    assert polar.differs_from_sionnas(k, n) != np.array_equal(
        ncsim.PolarCode(k, n)(bits), Polar5GEncoder(k, n)(bits)
    )


@pytest.mark.parametrize(("k", "n"), [(32, 64), (32, 60), (24, 100), (24, 70)])
def test_where_they_are_sionnas_so_are_the_decisions(k, n):
    code, encoder, rng = ncsim.PolarCode(k, n, list_size=4), Polar5GEncoder(k, n), np.random.default_rng(0)
    assert not polar.differs_from_sionnas(k, n)
    decoder = Polar5GDecoder(encoder)
    decoder._polar_dec = PolarSCLDecoder(encoder.frozen_pos, encoder.n_polar, 4, "CRC11", cpu_only=True)
    bits, mean = rng.integers(2, size=(64, k)), 6 * k / n
    llr = (mean * (2 * code(bits) - 1) + rng.normal(0, (2 * mean) ** 0.5, (64, n))).numpy()
    assert 5 < np.any(decoder(llr) != bits, axis=1).sum() < 60
    np.testing.assert_array_equal(code.decode(llr) > 0, decoder(llr))


def test_the_parity_checks_guide_the_list_to_the_likeliest_codeword():
    code, rng = ncsim.PolarCode(12, 40, list_size=32), np.random.default_rng(0)
    packets = np.array(list(itertools.product((0, 1), repeat=12)))
    book, sent = code(packets).numpy(), rng.integers(4096, size=200)
    llr = 2 * (2 * book[sent] - 1) + rng.normal(0, 2, (200, 40))
    best = (llr @ book.T).argmax(axis=1)
    assert np.mean(np.any((code.decode(llr) > 0) != packets[best], axis=1)[best == sent]) < 0.1
    # With a list of one, every parity check that is not enforced would be a guess.
    code.list_size, layout = 1, polar.layout(12, 40)
    paths = code._decoder._decode_np_batch(rng.normal(0, 3, (50, layout.size)))[0][:, 0, 0]
    assert layout.checks
    assert not any(
        (paths[:, [place, *summed]].sum(axis=1) % 2).any() for place, summed in layout.checks.items()
    )
