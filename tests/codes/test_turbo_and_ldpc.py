"""The turbo and LDPC codes."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from sionna.phy.fec.interleaving import Turbo3GPPInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import ncsim
from ncsim.catalog import codes
from ncsim.codes.rate_matching import sent_positions
from ncsim.kernels import turbo
from scripts.scan_codes import ldpc_decodes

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
        ("TurboCode", {"early_exit": True}, "no early_exit: take the decoder compiled"),
        ("TurboCode", {"k": 1008, "n": 1088}, "from 1089 to"),
        ("LDPCCode", {"k": 12, "n": 13}, "fails even without noise: take n=14"),
        ("LDPCCode", {"k": 20, "n": 22}, "fails even without noise: take n=23"),
        ("PolarCode", {"k": 11}, "from 12 to 1013"),
        ("PolarCode", {"k": 64, "n": 74}, "from 75 to 1088"),
        ("PolarCode", {"k": 20, "n": 513}, "from 31 to 512"),
        ("PolarCode", {"list_size": 6}, "power of two"),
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


def log_map(inputs, parity):
    """One constituent decoder in the log domain: the a-posteriori LLRs [packets, steps] of its input bits."""
    d1, d2, d3, bit = np.indices((2, 2, 2, 2)).reshape(4, 16)
    entering = bit ^ d2 ^ d3
    source, target = 4 * d1 + 2 * d2 + d3, 4 * entering + 2 * d1 + d2
    branch = inputs.T[..., None] * bit + parity.T[..., None] * (entering ^ d1 ^ d3)

    def sweep(branch, source, target):
        found = [np.tile(np.r_[0, [-np.inf] * 7], (len(inputs), 1))]
        for weights in branch[:-1]:
            pairs = (found[-1][:, source] + weights)[:, np.argsort(target)]
            found.append(np.logaddexp(pairs[:, ::2], pairs[:, 1::2]))
        return np.array(found)

    paths = sweep(branch, source, target)[..., source] + branch
    paths += sweep(branch[::-1], target, source)[::-1, :, target]
    return (logsumexp(paths[..., bit == 1], axis=-1) - logsumexp(paths[..., bit == 0], axis=-1)).T


def log_turbo(llr, order, num_iter):
    """The information bits' LLRs [2 iterations, packets, k] after each half of an iteration."""
    k, told, found = len(order), 0, []
    for _ in range(num_iter):
        for which, read in enumerate((np.arange(k), order)):
            tail, given = llr[:, 3 * k + 6 * which :][:, :6], llr[:, : 3 * k : 3] + told
            parity = np.c_[llr[:, 1 + which : 3 * k : 3], tail[:, 1::2]]
            posterior = log_map(np.c_[given[:, read], tail[:, ::2]], parity)[:, np.argsort(read)]
            told = np.clip(posterior - given, -20, 20)
            found.append(posterior)
    return np.array(found)


@given(st.integers(0, 2**32), st.integers(8, 43), st.sampled_from([0.1, 3, 30, 1e6]), st.floats(0, 0.5))
def test_odds_give_the_llrs_of_logarithms_even_where_certain_llrs_contradict(seed, k, size, flipped):
    rng = np.random.default_rng(seed)
    order = rng.permutation(k)
    signs = np.array([2 * lte_encode(bits, order) - 1 for bits in rng.integers(2, size=(3, k))])
    llr = signs * rng.exponential(size, signs.shape) * np.where(rng.random(signs.shape) < flipped, -1, 1)
    expected = log_turbo(np.clip(llr, -20, 20), order, 3)[-1]
    np.testing.assert_allclose(turbo.decode(llr, order, 3, codeword=False), expected, atol=1e-8)


def test_the_early_exit_takes_each_packet_at_its_own_first_settled_iteration():
    early = ncsim.TurboCode(104, decoder="compiled", early_exit=True, precision="double")
    _, _, llr = noisy(early, 100, 1.5)
    halves = log_turbo(llr, (7 * np.arange(104) + 26 * np.arange(104) ** 2) % 104, 10)
    stages = halves[1::2]
    settled = np.minimum(np.abs(stages), halves[::2] * np.sign(stages)).min(axis=2) >= turbo.SETTLED_LLR
    last = np.where(settled.any(axis=0), settled.argmax(axis=0), 9)
    assert len(set(last)) > 3
    assert not settled.any(axis=0).all()
    np.testing.assert_allclose(early.decode(llr), stages[last, np.arange(100)], atol=1e-7)
    for together, alone in zip(early.decode_soft(llr), early.decode_soft(llr[7:8]), strict=True):
        np.testing.assert_array_equal(together[7:8], alone)
    assert ncsim.TurboCode.from_config(early.get_config()).early_exit


def test_the_early_exit_is_not_fooled_by_llrs_that_are_certain_and_wrong():
    llr = np.where(np.random.default_rng(0).random((4000, 324)) < 0.04, 20.0, -7.0)
    full, early = (
        ncsim.TurboCode(104, decoder="compiled", early_exit=on).decode(llr) > 0 for on in (False, True)
    )
    assert np.any(full, axis=1).sum() > 100
    assert np.any(full != early, axis=1).sum() <= 0.01 * np.any(full, axis=1).sum()


@pytest.mark.parametrize("name", ["TurboCode", "LDPCCode"])
def test_extrinsic_llrs_point_at_the_codeword_without_its_own_llr(name):
    bits, codewords, llr = noisy(code(name), 2, 2.5)
    llr[:, ::50] = 0
    decoded, extrinsic = code(name).decode_soft(llr)
    np.testing.assert_array_equal(decoded > 0, bits)
    assert np.mean((llr > 0) != codewords) > 0.1
    assert np.mean((extrinsic > 0) != codewords) < 1e-3


def sionnas_5g():
    encoder = LDPC5GEncoder(30, 60)
    return ncsim.SionnaCode(encoder, LDPC5GDecoder(encoder, hard_out=False, return_infobits=False))


@pytest.mark.filterwarnings("error:the surer")
@pytest.mark.parametrize(
    "make", [ncsim.LDPCCode, sionnas_5g, lambda: ncsim.TurboCode(40), lambda: ncsim.TurboCode(40, n=300)]
)
def test_a_surer_input_never_weakens_the_feedback(make):
    code = make()
    signs = 2 * code(np.random.default_rng(0).integers(2, size=(1, code.k))).numpy() - 1
    feedback = code.decode_soft(np.c_[[1, 5, 15, 20, 50]] * signs)[1] * signs
    # In single precision, a check's message is only good to a few units between 12 and its limit of 16.6.
    assert np.diff(np.minimum(feedback, 11), axis=0).min() > -1e-3
    assert np.min(feedback[-1]) > 11


# TS 36.212, Table 5.1.4-1.
COLUMNS = [0, 16, 8, 24, 4, 20, 12, 28, 2, 18, 10, 26, 6, 22, 14, 30]
COLUMNS += [1, 17, 9, 25, 5, 21, 13, 29, 3, 19, 11, 27, 7, 23, 15, 31]


def circular_buffer(codeword, length):
    """TS 36.212, 5.1.3.2.2 and 5.1.4.1, step by step, with redundancy version 0 and no limit on the buffer."""
    k = (len(codeword) - 12) // 3
    x, z, z2 = (list(codeword[i : 3 * k : 3]) for i in range(3))
    tx, tz, tx2, tz2 = (codeword[3 * k + start :: 2][:3] for start in (0, 1, 6, 7))
    d = [
        [*x, tx[0], tz[1], tx2[0], tz2[1]],
        [*z, tz[0], tx[2], tz2[0], tx2[2]],
        [*z2, tx[1], tz[2], tx2[1], tz2[2]],
    ]
    rows = next(r for r in range(1, 200) if k + 4 <= 32 * r)
    size = 32 * rows
    y = [[None] * (size - k - 4) + stream for stream in d]
    v = [[y[i][32 * row + column] for column in COLUMNS for row in range(rows)] for i in (0, 1)]
    v.append([y[2][(COLUMNS[j // rows] + 32 * (j % rows) + 1) % size] for j in range(size)])
    w = v[0] + [v[1 + j % 2][j // 2] for j in range(2 * size)]
    sent, j = [], 2 * rows
    while len(sent) < length:
        if w[j % len(w)] is not None:
            sent.append(w[j % len(w)])
        j += 1
    return sent


@given(st.sampled_from(codes.TURBO_LENGTHS), st.floats(1.09, 7))
def test_rate_matching_picks_the_bits_of_the_circular_buffer(k, ratio):
    assert sent_positions(k, int(ratio * k)).tolist() == circular_buffer(range(3 * k + 12), int(ratio * k))


@pytest.mark.parametrize(("k", "n"), [(40, 44), (40, 132), (40, 300), (1008, 2016)])
def test_a_rate_matched_codeword_is_ltes_bit_for_bit_and_decodes(k, n):
    bits = np.random.default_rng(n).integers(2, size=(2, k))
    order = (QPP[k][0] * np.arange(k) + QPP[k][1] * np.arange(k) ** 2) % k
    matched = ncsim.TurboCode(k, n=n, decoder="compiled")
    np.testing.assert_array_equal(matched(bits), [circular_buffer(lte_encode(row, order), n) for row in bits])
    np.testing.assert_array_equal(matched.decode(40 * matched(bits) - 20) > 0, bits)


def test_repeated_bits_add_their_llrs_and_tell_each_other():
    whole, twice = (ncsim.TurboCode(40, n=n, decoder="compiled") for n in (None, 264))
    llr = np.random.default_rng(0).normal(scale=0.3, size=(2, 264))
    sent = circular_buffer(range(132), 132)
    summed = (llr[:, :132] + llr[:, 132:])[:, np.argsort(sent)]
    decoded, extrinsic = whole.decode_soft(summed)
    np.testing.assert_allclose(twice.decode(llr), decoded, atol=1e-4)
    np.testing.assert_allclose(
        twice.decode_soft(llr)[1][:, :132], extrinsic.numpy()[:, sent] + llr[:, 132:], atol=1e-4
    )


@pytest.mark.parametrize(
    "k", [12, 13, 18, 19, 24, 25, 31, 37, 38, 49, 50, 61, 62, 63, 120, 121, 124, 125, 187]
)
def test_the_shortest_ldpc_code_is_refused_just_where_it_fails_without_noise(k):
    shortest = -(-k * 1024 // 948)
    if ldpc_decodes(k, shortest):
        assert ncsim.LDPCCode(k, shortest).n == shortest
    else:
        assert ldpc_decodes(k, shortest + 1)
        with pytest.raises(ncsim.InputError, match="without noise"):
            ncsim.LDPCCode(k, shortest)


def test_a_packet_that_underflows_in_sionnas_decoder_is_still_decoded():
    # In single precision, Sionna's decoder gives NaN for the codeword of zeros with these bits flipped.
    flipped = [8, 17, 19, 20, 25, 27, 54, 64, 68, 73, 81, 84, 85, 93, 106, 110, 112, 114, 121, 126, 144, 158]
    flipped += [
        168,
        179,
        184,
        185,
        187,
        198,
        203,
        211,
        218,
        233,
        235,
        238,
        243,
        245,
        249,
        257,
        272,
        273,
        280,
        310,
    ]
    llr = np.full((2, 324), -20.0)
    llr[1, flipped] = 20
    assert np.all(code("TurboCode", 104).decode(llr) < 0)
