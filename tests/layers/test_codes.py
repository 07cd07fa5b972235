"""The turbo and LDPC codes, and the interleaver."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from sionna.phy.fec.interleaving import Turbo3GPPInterleaver

import ncsim
from ncsim.catalog import codes
from ncsim.kernels import turbo

# f1 and f2 of 3GPP TS 36.212, Table 5.1.3-3.
QPP = {40: (3, 10), 1008: (55, 84), 6144: (263, 480)}


def constituent(bits):
    """Return the parity bits and the tail x, z, x, z, x, z of TS 36.212, 5.1.3.2."""
    d1 = d2 = d3 = 0
    parity, tail = [], []
    for bit in bits:
        entering = bit ^ d2 ^ d3
        parity.append(entering ^ d1 ^ d3)
        d1, d2, d3 = entering, d1, d2
    for _ in range(3):
        tail += [d2 ^ d3, d1 ^ d3]
        d1, d2, d3 = 0, d1, d2
    return parity, tail


def lte_encode(bits, order):
    (first, tail), (second, other_tail) = constituent(bits), constituent(bits[order])
    return np.concatenate([np.stack([bits, first, second], axis=1).ravel(), tail, other_tail])


@functools.cache
def code(name, k=1008, **arguments):
    return getattr(ncsim, name)(k, **arguments)


def noisy(code, packets, ebno_db, seed=0):
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=(packets, code.k))
    mean = 4 * code.k / code.n * 10 ** (ebno_db / 10)
    codewords = code(bits).numpy()
    return (
        bits,
        codewords,
        mean * (2 * codewords - 1) + np.sqrt(2 * mean) * rng.standard_normal(codewords.shape),
    )


@pytest.mark.parametrize("k", QPP)
def test_the_turbo_encoder_is_ltes_bit_for_bit(k):
    bits = np.random.default_rng(k).integers(2, size=(2, k))
    order = (QPP[k][0] * np.arange(k) + QPP[k][1] * np.arange(k) ** 2) % k
    codewords = code("TurboCode", k)(bits)
    np.testing.assert_array_equal(codewords, [lte_encode(row, order) for row in bits])
    np.testing.assert_array_equal(code("TurboCode", k).decode(8 * codewords - 4) > 0, bits)


def test_the_packet_lengths_are_ltes():
    assert list(codes.TURBO_LENGTHS) == sorted(Turbo3GPPInterleaver().coeffs_dict)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("TurboCode", {"k": 1000}, "nearest are 992 and 1008"),
        ("TurboCode", {"k": 6208}, "from 40 to 6144"),
        ("TurboCode", {"num_iter": 0}, "num_iter"),
        ("TurboCode", {"decoder": "maxlog"}, "unknown decoder"),
        ("LDPCCode", {"k": 8}, "from 12 to 8448"),
        ("LDPCCode", {"k": 100, "n": 100}, "from 109 to 500"),
    ],
)
def test_other_lengths_are_refused_by_name(name, arguments, message):
    with pytest.raises(ncsim.InputError, match=message):
        getattr(ncsim, name)(**arguments)


@pytest.mark.parametrize(
    ("k", "n"), [(12, 60), (100, 109), (292, 1460), (3824, 19120), (3825, 11475), (8448, 25344)]
)
def test_the_extreme_ldpc_lengths_encode(k, n):
    assert ncsim.LDPCCode(k, n)(np.ones((1, k))).shape == (1, n)


@pytest.mark.parametrize("name", ["TurboCode", "LDPCCode"])
@pytest.mark.parametrize("size", [100, 1e30])
def test_large_llrs_decode_and_nothing_is_printed(name, size, capsys):
    bits, codewords, _ = noisy(code(name), 3, 0)
    np.testing.assert_array_equal(code(name).decode(size * (2 * codewords - 1)) > 0, bits)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_compiled_turbo_decoder_gives_sionnas_llrs(precision):
    sionna, compiled = (ncsim.TurboCode(104, 4, decoder=name, precision=precision) for name in codes.DECODERS)
    _, _, llr = noisy(sionna, 21, 0.0)
    expected = sionna.decode(llr)
    np.testing.assert_allclose(compiled.decode(llr), expected, atol=2e-3 if precision == "single" else 1e-8)
    np.testing.assert_array_equal(sionna.decode_soft(llr)[0], compiled.decode(llr))


@pytest.mark.parametrize("silent", [1, 2])
def test_parity_llrs_are_the_exact_posteriors_of_one_constituent_code(silent):
    order = np.array([3, 0, 6, 1, 4, 7, 2, 5])
    codebook = np.array([lte_encode((word >> np.arange(8)) & 1, order) for word in range(256)])
    llr = np.random.default_rng(0).standard_normal(36)
    unused = np.r_[silent:24:3, 18 + 6 * silent : 24 + 6 * silent]
    llr[unused] = 0
    scores = codebook @ llr
    expected = np.array(
        [logsumexp(scores[column == 1]) - logsumexp(scores[column == 0]) for column in codebook.T]
    )
    found = turbo.decode(llr[None], order, 2)[0, 8:]
    np.testing.assert_allclose(np.delete(found, unused), np.delete(expected, unused), atol=1e-9)


@pytest.mark.parametrize("name", ["TurboCode", "LDPCCode"])
def test_extrinsic_llrs_point_at_the_codeword_without_its_own_llr(name):
    bits, codewords, llr = noisy(code(name), 2, 2.5)
    llr[:, ::50] = 0
    decoded, extrinsic = code(name).decode_soft(llr)
    np.testing.assert_array_equal(decoded > 0, bits)
    assert np.mean((llr > 0) != codewords) > 0.1
    assert np.mean((extrinsic > 0) != codewords) < 1e-3


@given(n=st.integers(1, 200), num_bits=st.integers(1, 14))
def test_the_interleaver_pads_permutes_and_undoes(n, num_bits):
    interleaver = ncsim.BitInterleaver(n, num_bits)
    values = np.arange(n + -n % num_bits, dtype=float)[None]
    sent = interleaver(values[:, :n], values[:, n:])
    np.testing.assert_array_equal(np.sort(sent), values)
    np.testing.assert_array_equal(interleaver.inverse(sent), values[:, :n])


def test_the_interleaver_spreads_neighbours_over_blocks():
    blocks = np.argsort(ncsim.BitInterleaver(3036, 6)(np.arange(3036.0))) // 6
    assert np.mean(blocks[1:] == blocks[:-1]) < 0.01
