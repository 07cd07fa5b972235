"""Codes of the user's own, and Sionna's."""

import numpy as np
import pytest
from sionna.phy.fec import conv, ldpc, linear, polar, turbo
from sionna.phy.fec.utils import load_parity_check_examples

import ncsim

HAMMING = load_parity_check_examples(0)[0]
# A generator of that code that is not systematic.
MIXED = (
    np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 1, 0]])
    @ linear.LinearEncoder(HAMMING, is_pcm=True).gm.numpy()
    % 2
)


def ldpc_5g(**options):
    encoder = ldpc.LDPC5GEncoder(30, 60)
    return encoder, ldpc.LDPC5GDecoder(encoder, **options)


def sionna_turbo():
    encoder = turbo.TurboEncoder(constraint_length=4, rate=1 / 2)
    return encoder, turbo.TurboDecoder(encoder, num_iter=2), 40


@pytest.mark.parametrize(
    ("blocks", "lengths", "soft"),
    [
        (sionna_turbo, (40, 80), False),
        (lambda: ldpc_5g(hard_out=False, return_state=True), (30, 60), False),
        (
            lambda: (linear.LinearEncoder(HAMMING, is_pcm=True), ldpc.LDPCBPDecoder(HAMMING, hard_out=False)),
            (4, 7),
            True,
        ),
        (lambda: (linear.LinearEncoder(MIXED), linear.OSDecoder(MIXED, t=1)), (4, 7), False),
        (lambda: (polar.PolarEncoder(np.r_[:3, 4], 8), polar.PolarSCDecoder(np.r_[:3, 4], 8)), (4, 8), False),
    ],
    ids=["turbo", "with its state", "codeword's LLRs", "codeword's bits", "polar"],
)
def test_sionnas_codes_decode_llrs_that_would_overflow_them(blocks, lengths, soft, capsys):
    code = ncsim.SionnaCode(*blocks())
    assert ((code.k, code.n), code.has_soft_decoder) == (lengths, soft)
    bits = np.random.default_rng(0).integers(2, size=(5, 3, code.k))
    llr = 300 * (2 * code(bits).numpy() - 1)
    llr[..., -1] *= -0.01
    np.testing.assert_array_equal(code.decode(llr) > 0, bits)
    if soft:
        np.testing.assert_array_equal(code.decode_soft(llr / 100)[1] > 0, code(bits))
    assert capsys.readouterr().out == ""


def test_a_setting_of_sionnas_decoder_takes_effect():
    code = ncsim.SionnaCode(*ldpc_5g(hard_out=False))
    llr = np.random.default_rng(0).normal(2, 2, (2, 60))
    before = code.decode(llr)
    code.decoder.num_iter = 1
    np.testing.assert_allclose(code.decode(llr), code.decoder(llr), atol=1e-4)
    assert np.abs(code.decode(llr) - before).max() > 0.1


def bare(**methods):
    return lambda: type("Mine", (ncsim.Code,), {"encode": lambda self, bits: np.tile(bits, 2)} | methods)(
        4, 8
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: ncsim.SionnaCode(conv.ConvEncoder(), conv.ViterbiDecoder()),
            "does not know the packet length",
        ),
        (lambda: ncsim.SionnaCode(conv.ConvEncoder, conv.ViterbiDecoder), "must be an instance"),
        (lambda: ncsim.SionnaCode(*ldpc_5g(), k=31), "the encoder refuses k=31"),
        (lambda: ncsim.SionnaCode(ldpc.LDPC5GEncoder(30, 70), ldpc_5g()[1]), "disagree.*n=70.*refuses"),
        (lambda: ncsim.SionnaCode(conv.ConvEncoder(), conv.ViterbiDecoder(rate=1 / 3), 12), "gives back 8"),
        (
            lambda: ncsim.SionnaCode(conv.ConvEncoder(), conv.ViterbiDecoder(constraint_length=4), 12),
            "without noise",
        ),
        (bare(decode=lambda self, llr: -llr[:, :4]), "100.0% of the bits.*positive for a 1"),
        (bare(decode=lambda self, llr: llr), r"decode must return the shape \[packets=8, 4\]"),
        (bare(decode=lambda self, llr: llr[:, :4] * np.nan), "returned NaN"),
        (bare(decode_soft=lambda self, llr: llr), "must return two arrays"),
        (bare(encode=lambda self, bits: 2 * np.tile(bits, 2) - 1), "must return bits"),
        (bare(encode=lambda self, bits: None), "encode must return the shape"),
    ],
)
def test_a_code_that_cannot_work_is_refused_as_it_is_built(build, message):
    with pytest.raises(ncsim.InputError, match=message):
        build()


def test_a_subclass_of_a_built_in_code_sees_its_callers_arguments():
    seen = []

    class Watched(ncsim.TurboCode):
        def decode(self, llr):
            seen.append(llr)
            return super().decode(llr)

    llr = np.full((2, 3, 132), -50.0)
    assert Watched(40, decoder="compiled").decode(llr).shape == (2, 3, 40)
    assert seen[0] is llr


@pytest.mark.parametrize(("k", "n"), [(12, 18), (19, 27), (1013, 1024)])
def test_polar_lengths_that_the_standard_lacks_decode(k, n):
    code, bits = ncsim.PolarCode(k, n, list_size=2), np.random.default_rng(k).integers(2, size=(2, k))
    np.testing.assert_array_equal(code.decode(40 * code(bits) - 20) > 0, bits)


def test_a_longer_list_decodes_more_polar_packets():
    code, rng = ncsim.PolarCode(32, 64, list_size=1), np.random.default_rng(0)
    bits = rng.integers(2, size=(150, 32))
    llr = 3.5 * (2 * code(bits) - 1) + 7**0.5 * rng.standard_normal((150, 64))
    short = np.any((code.decode(llr) > 0) != bits, -1).sum()
    code.list_size = 8
    assert np.any((code.decode(llr) > 0) != bits, -1).sum() < short - 3 * short**0.5
