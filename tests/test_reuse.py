"""Dealing detected blocks into new packets, on a link."""

import math
import tracemalloc

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncsim
from ncsim import campaign
from ncsim.catalog.reuse_rules import GROUP_FRAMES, MAX_REUSE
from ncsim.link import reuse
from tests import custom

pytestmark = pytest.mark.filterwarnings("ignore:reuse counts a link with a scrambler")

GAINS = np.array([1.0, 2.5])


def orthogonal_link(code, channel=ncsim.RayleighBlockFading, **arguments):
    """Two users who never meet, each with two orthogonal symbols, and one antenna."""
    constellation, correlation = (
        ncsim.Constellation(np.eye(4).reshape(2, 2, 4)),
        ncsim.uncorrelated(2, 1, GAINS),
    )
    demapper = ncsim.MMSESIADemapper(constellation, correlation)
    return ncsim.Link(ncsim.Mapper(constellation), channel(correlation), demapper, code, **arguments)


class Dark(ncsim.Channel):
    """Independent blocks of unequal laws: only the first half of a frame gets through."""

    independent_blocks = True

    def coefficients(self, rng, num_blocks, coherence_time):
        return self.rayleigh(rng, num_blocks) * (np.arange(num_blocks) < num_blocks // 2)[:, None, None, None]


class Scrambler(ncsim.BitInterleaver):
    def call(self, codeword, padding=None):
        return 1 - super().call(codeword, padding)

    def inverse(self, llr):
        return -super().inverse(llr)


@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 6), st.integers(0, 2**63 - 1), st.integers(1, 8))
def test_a_deal_uses_each_block_once_whole_and_in_its_own_place(frames, users, places, seed, split):
    blocks = np.arange(frames * users * places * 2).reshape(frames, users, places, 2)
    dealt = reuse.deal(blocks, [seed], slice(0, 9))
    np.testing.assert_array_equal(np.sort(dealt, axis=1), np.broadcast_to(blocks, dealt.shape))
    np.testing.assert_array_equal(dealt[..., 1], dealt[..., 0] + 1)
    np.testing.assert_array_equal(dealt[split:], reuse.deal(blocks, [seed], slice(split, 9)))


@pytest.mark.parametrize("scrambled", [False, True])
def test_each_user_has_the_closed_form_of_square_law_combining(scrambled):
    link, groups, snr_db = orthogonal_link(custom.Repetition(20)), 30, 3.0
    if scrambled:
        link.interleaver = Scrambler(60, 1)
    found = ncsim.reuse_blocks(link, groups, snr_db, 40)
    one = 1 / (2 + GAINS * 4 * 10 ** (snr_db / 10))
    ber = one**3 * sum(math.comb(2 + i, i) * (1 - one) ** i for i in range(3))
    for errors, truth in ((found.bit_errors / 20, ber), (found.packet_errors, 1 - (1 - ber) ** 20)):
        rates = errors / found.packets
        margin = 4 * rates.std(axis=0, ddof=1) / groups**0.5
        assert np.all(np.abs(rates.mean(axis=0) - truth) < margin)
        assert np.all(margin < 0.4 * truth)
    # Plain frames would scatter binomially, and 30 groups tell a variance to about a quarter.
    assert np.all(rates.var(axis=0) < 0.5 * truth * (1 - truth) / GROUP_FRAMES)


def test_blocks_of_unequal_laws_stay_where_they_are():
    link = orthogonal_link(custom.Repetition(4), Dark)
    # Every bit has a copy that gets through. If blocks changed places, one in eight would have none.
    dark = np.asarray(link.interleaver.inverse(np.arange(12))).reshape(3, 4).min(axis=0) >= 6
    found = ncsim.reuse_blocks(link, 4, 30.0, 20)
    assert not dark.any()
    assert found.bit_errors.mean() / (4 * found.packets) < 0.01


def test_dealt_packets_are_scaled_as_sent_ones_are():
    class Threshold(custom.Repetition):
        def decode(self, llr):
            return np.reshape(llr, (-1, 3, self.k)).sum(axis=1) - 1

    # The scaled LLRs never reach the threshold, so every 1 is lost, in each deal alike.
    link = orthogonal_link(Threshold(20), extrinsic_scale=0.01)
    once, often = (ncsim.reuse_blocks(link, 1, -5.0, times).bit_errors for times in (1, 5))
    np.testing.assert_array_equal(often, 5 * once)


def test_one_use_is_the_plain_link_and_groups_follow_their_numbers():
    link = orthogonal_link(custom.Repetition(20))
    sent = link.simulate(2 * GROUP_FRAMES, 0.0, stream=5)
    wrong = np.asarray(sent.b != sent.b_hat).reshape(2, GROUP_FRAMES, 2, 20)
    once = ncsim.reuse_blocks(link, 2, 0.0, 1, stream=5)
    np.testing.assert_array_equal(once[1:], [wrong.any(axis=3).sum(axis=1), wrong.sum(axis=(1, 3))])
    both, second = (ncsim.reuse_blocks(link, 2 - first, 0.0, 7, first_group=first) for first in (0, 1))
    np.testing.assert_array_equal(both.bit_errors[1:], second.bit_errors)


@pytest.mark.parametrize("n", [None, 100, 300])
def test_threads_that_decode_arrays_count_as_the_codes_own_method_does(n, monkeypatch):
    class Own(ncsim.TurboCode):
        pass

    quick, slow = (orthogonal_link(kind(40, n=n, decoder="compiled")) for kind in (ncsim.TurboCode, Own))
    assert (quick.code.array_decoder is None, slow.code.array_decoder is None) == (False, True)
    monkeypatch.setattr(reuse, "_CHUNK_LLRS", 10**5)
    first, second = (ncsim.reuse_blocks(link, 1, -5.0, 30) for link in (quick, slow))
    assert first.packet_errors.sum() > 100
    np.testing.assert_array_equal(first[1:], second[1:])


@pytest.mark.parametrize(
    "code", [lambda: custom.Repetition(40), lambda: ncsim.TurboCode(40, decoder="compiled")]
)
def test_memory_does_not_grow_with_reuse(code, monkeypatch):
    link, peaks = orthogonal_link(code()), []
    monkeypatch.setattr(reuse, "_CHUNK_LLRS", 10**5)
    monkeypatch.setattr("ncsim.kernels.simd.parallel._TASK_BYTES", 2**18)
    monkeypatch.setattr("ncsim.kernels.simd.parallel.get_num_threads", lambda: 1)
    ncsim.reuse_blocks(link, 1, 3.0, 2)
    for factor in (40, 400):
        tracemalloc.start()
        ncsim.reuse_blocks(link, 1, 3.0, factor)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("link", "factor", "message"),
    [
        (lambda: orthogonal_link(None), 2, "needs a code"),
        (lambda: orthogonal_link(custom.Repetition(), num_passes=2), 2, "take one pass"),
        (
            lambda: orthogonal_link(custom.Repetition(), custom.Drifting),
            2,
            "Drifting does not set independent",
        ),
        (
            lambda: orthogonal_link(custom.Repetition(), custom.BlockFading),
            2,
            "BlockFading does not set independ",
        ),
        (lambda: orthogonal_link(custom.Repetition()), MAX_REUSE + 1, "from 1 to 100000"),
        (lambda: orthogonal_link(custom.Repetition()), "auto", "reuse must be an integer"),
        (keras.layers.Identity, 2, "must be an ncsim.Link"),
    ],
)
def test_a_link_that_cannot_reuse_is_refused_by_name(link, factor, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.reuse_blocks(link(), 1, 0.0, factor)


class Block(ncsim.Code):
    """Forty words of a small code of two bits."""

    def __init__(self, words):
        super().__init__(80, 40 * len(words[0]))
        self.words = np.array(words)

    def encode(self, bits):
        return self.words[np.reshape(bits, (-1, 2)).astype(int) @ [2, 1]].reshape(-1, self.n)

    def decode(self, llr):
        best = (np.reshape(llr, (-1, self.words.shape[1])) @ self.words.T).argmax(axis=1)
        return np.c_[best // 2, best % 2].reshape(-1, self.k) - 0.5


@pytest.mark.parametrize(
    ("make", "warns"),
    [
        (custom.Repetition, True),
        (lambda: Block([[0, 1, 0, 1], [0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 1, 0]]), True),
        (lambda: Block([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]), True),
        (lambda: Block(np.eye(4)), True),
        (lambda: ncsim.TurboCode(40, n=264), True),
        (lambda: Block([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]), False),
        (lambda: ncsim.TurboCode(40), False),
        (lambda: ncsim.LDPCCode(40), False),
        (ncsim.PolarCode, False),
    ],
    ids=["repeated", "opposite", "sums", "one-hot", "turbo twice", "constant", "turbo", "ldpc", "polar"],
)
def test_a_code_whose_bits_do_not_look_random_draws_a_warning(make, warns, recwarn):
    reuse.warn_of_ties(make())
    assert sum("a link with a scrambler" in str(each.message) for each in recwarn) == warns


def test_a_link_and_a_campaign_give_that_warning():
    link = orthogonal_link(custom.Repetition())
    with pytest.warns(UserWarning, match="100% of the bits of Repetition"):
        ncsim.reuse_blocks(link, 1, 0.0, 2)
    with pytest.warns(UserWarning, match="100% of the bits of Repetition"):
        campaign.run(campaign.Experiment(link=link, snr=0, reuse=2, max_frames=1))


def test_a_demapper_of_ones_own_that_needs_whole_frames_is_refused():
    class Framed(ncsim.Demapper):
        needs_frames = True

        def log_posterior(self, y, no, log_prior, frame_blocks):
            return log_prior

    points, correlation = ncsim.precoded(ncsim.cube_split(2, 2), 2), ncsim.uncorrelated(2, 2)
    parts = ncsim.Mapper(points), ncsim.RayleighBlockFading(correlation), Framed(points, correlation)
    for refused in (
        lambda: ncsim.reuse_blocks(ncsim.Link(*parts, ncsim.TurboCode(40)), 1, 0, 2),
        lambda: ncsim.campaign.Experiment(demapper=Framed, reuse=2),
    ):
        with pytest.raises(ncsim.InputError, match="needs whole frames"):
            refused()
