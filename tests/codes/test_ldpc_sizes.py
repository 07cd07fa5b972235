"""The LDPC code over its sizes, against TS 38.212, and what soft decoders feed back."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.ldpc import LDPC5GEncoder, LDPCBPDecoder
from sionna.phy.fec.linear import LinearEncoder

import ncsim
from ncsim.catalog.codes import TURBO_LENGTHS
from scripts import scan_codes

PARITY = np.ones((1, 4), np.float32)


def test_a_sample_of_the_scans_finds_nothing():
    rng = np.random.default_rng(0)
    for k in (292, 293, *rng.integers(12, 1500, 4).tolist()):
        assert scan_codes.SCANS["ldpc"][0](k)[1] == []
    for k in rng.choice(TURBO_LENGTHS[:60], 3).tolist():
        assert scan_codes.SCANS["turbo"][0](k)[1] == []
    assert not scan_codes.ldpc_decodes(12, 13)
    assert scan_codes.turbo_failures(40, [40, 60]) == [40]


@pytest.mark.parametrize(
    ("k", "n"), [(12, 60), (192, 400), (193, 400), (561, 900), (641, 700), (670, 1000), (671, 1000)]
)
def test_the_lifting_size_and_the_bits_that_are_sent_are_the_standards(k, n):
    """5.3.2: the first 2Z bits are left out. 5.4.2.1: from the start of the buffer, without the fillers."""
    graph, z = scan_codes.ldpc_graph(k, n)
    checks, width = LDPC5GEncoder(k, n).pcm, (22 if graph == 1 else 10) * z
    assert checks.shape == ((46 * z, 68 * z) if graph == 1 else (42 * z, 52 * z))
    bits = np.r_[np.ones((1, k)), np.random.default_rng(0).integers(2, size=(3, k))]
    sent = ncsim.LDPCCode(k, n)(bits).numpy()
    np.testing.assert_array_equal(sent[:, : k - 2 * z], bits[:, 2 * z :])
    known = np.c_[bits, np.zeros((4, width - k)), sent[:, k - 2 * z :]]
    whole = checks[:, known.shape[1] :].getnnz(axis=1) == 0
    assert whole.sum() > z
    assert not (checks[whole][:, : known.shape[1]] @ known.T % 2).any()


def test_a_codeword_with_every_parity_bit_decodes():
    code, bits = ncsim.LDPCCode(720, 3600, num_iter=3), np.random.default_rng(0).integers(2, size=(2, 720))
    np.testing.assert_array_equal(code.decode(20 * code(bits) - 10) > 0, bits)


class Wrapped(Block):
    def __init__(self, decoder):
        super().__init__()
        self.inner = decoder

    def call(self, llr):
        return self.inner(llr)


@pytest.mark.parametrize(("wrap", "limit"), [(lambda decoder: decoder, 20.0), (Wrapped, 8.0)])
def test_one_parity_check_feeds_back_its_closed_form_and_the_decoder_stays_as_it_was(wrap, limit):
    decoder = LDPCBPDecoder(PARITY, hard_out=False, num_iter=1, llr_max=limit, precision="double")
    encoder = LinearEncoder(np.c_[np.eye(3), np.ones(3)], precision="double")
    code = ncsim.SionnaCode(encoder, wrap(decoder), precision="double")
    llr = np.array([[-19.0, -6, -7, -20], [3, -20, 1, 12]])
    soft = np.tanh(-np.clip(llr, -limit, limit) / 2)
    wanted = -2 * np.arctanh(soft.prod(axis=1, keepdims=True) / soft)
    np.testing.assert_allclose(code.decode_soft(llr)[1], wanted, atol=1e-5)
    assert np.abs(decoder(tf.constant(llr))).max() == limit


def test_a_code_of_ones_own_that_clips_before_it_subtracts_draws_a_warning():
    class Clipping(ncsim.Code):
        def encode(self, bits):
            return np.tile(bits, 3)

        def decode_soft(self, llr):
            total = np.clip(np.reshape(llr, (-1, 3, self.k)).sum(axis=1), -20, 20)
            return total, np.tile(total, 3) - llr

    with pytest.warns(UserWarning, match="the surer its input, the less Clipping feeds back"):
        Clipping(4, 12)
