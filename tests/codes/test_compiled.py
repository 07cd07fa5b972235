"""The compiled LDPC and polar decoders, against plain NumPy, brute force and Sionna's."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import ncsim
from ncsim.campaign import Experiment, run
from ncsim.kernels.simd import parallel
from tests.codes.test_polar import SIZES, sizes

COMPILED = {"decoder": "compiled"}
EXITING = COMPILED | {"early_exit": True}


def noisy(code, packets, ebno_db, seed=0, ruined=0.0):
    """Return packets and their LLRs, of which a share is certain and wrong, as an overconfident demapper's are."""
    rng = np.random.default_rng(seed)
    bits, mean = rng.integers(2, size=(packets, code.k)), 4 * code.k / code.n * 10 ** (ebno_db / 10)
    signs = 2 * code(bits).numpy() - 1
    llr = np.clip(rng.normal(mean * signs, np.sqrt(2 * mean)), -20, 20)
    return bits, np.where(rng.random(llr.shape) < ruined, -20 * signs, llr)


def propagate(k, n, llr, num_iter):
    """Yield the LLRs of the packet and the codeword after each iteration on the whole graph, and if its checks hold."""
    encoder = LDPC5GEncoder(k, n)
    checks, bits = encoder.pcm.nonzero()
    real = np.r_[:k, encoder.k_ldpc : encoder.n_ldpc]
    sent = real[2 * encoder.z :][:n]
    channel, messages = np.zeros(encoder.n_ldpc), np.zeros(len(bits))
    channel[sent], channel[k : encoder.k_ldpc] = -llr, 20
    totals = channel
    for _ in range(num_iter):
        soft = np.tanh(np.clip(totals[bits] - messages, -20, 20) / 2)
        for check in np.unique(checks):
            edges = np.flatnonzero(checks == check)
            messages[edges] = 2 * np.arctanh(np.where(np.eye(len(edges)), 1, soft[edges]).prod(axis=1))
        totals = channel + np.bincount(bits, messages)
        used = encoder.pcm[
            : sent[-1] + 1 - encoder.k_ldpc
        ]  # The later checks each have a bit that is not sent.
        yield -totals[:k], -totals[sent], totals[:k].all() and not (used @ (totals < 0) % 2).any()


@pytest.mark.parametrize(("k", "n"), [(12, 60), (40, 50), (100, 300), (300, 400), (720, 3600)])
def test_belief_propagation_is_the_textbooks(k, n):
    code = ncsim.LDPCCode(k, n, 4, precision="double", **COMPILED)
    llr = noisy(code, 1, 3, ruined=0.02)[1][0]
    *_, (information, codeword, _), (later, _, _) = propagate(k, n, llr, 5)
    np.testing.assert_allclose(code.decode(llr), information, atol=1e-6)
    np.testing.assert_allclose(code.decode_soft(llr)[0], later, atol=1e-6)
    np.testing.assert_allclose(code.decode_soft(llr)[1], np.clip(codeword - llr, -20, 20), atol=1e-6)


def test_it_gives_sionnas_llrs():
    sionnas, own = (ncsim.LDPCCode(104, precision="double", decoder=name) for name in ("sionna", "compiled"))
    llr = noisy(own, 16, 2)[1]
    for found, wanted in zip(own.decode_soft(llr), sionnas.decode_soft(llr), strict=True):
        np.testing.assert_allclose(np.clip(found, -20, 20), wanted, atol=1e-4)


def test_in_single_precision_it_saturates_as_sionnas_does():
    sionnas, own = (ncsim.LDPCCode(104, decoder=name) for name in ("sionna", "compiled"))
    llr = noisy(own, 4, 30)[1]
    wanted = sionnas.decode_soft(llr)[1].numpy()
    assert np.isclose(np.abs(wanted), 16.6355, atol=1e-3).any()
    np.testing.assert_allclose(own.decode_soft(llr)[1], wanted, atol=1e-3)


def test_the_longest_code_stays_finite_on_certain_llrs_right_or_wrong():
    code = ncsim.LDPCCode(8448, num_iter=6, precision="double", **COMPILED)
    bits, llr = noisy(code, 2, 30, ruined=np.array([[0], [0.3]]))
    decoded = code.decode(llr).numpy()
    np.testing.assert_array_equal(decoded[0] > 0, bits[0])
    assert 500 < np.abs(decoded).max() <= 620.1


def test_each_packet_leaves_once_its_own_checks_have_held_twice_in_a_row():
    code = ncsim.LDPCCode(40, num_iter=8, precision="double", **EXITING)
    llr, left = np.r_[noisy(code, 10, 2.5)[1], np.zeros((1, 120))], []
    for packet, found in zip(llr, code.decode(llr), strict=True):
        steps = list(propagate(40, 120, packet, 8))
        left.append(next((i for i in range(1, 8) if steps[i - 1][2] and steps[i][2]), 7))
        np.testing.assert_allclose(found, steps[left[-1]][0], atol=1e-6)
    assert len(set(left)) > 2
    plain = ncsim.LDPCCode(40, num_iter=8, precision="double", **COMPILED)
    np.testing.assert_array_equal(code.decode_soft(llr)[1], plain.decode_soft(llr)[1])


@pytest.mark.parametrize(
    ("k", "n", "paths"),
    [(64, 192, 8), (64, 100, 4), (12, 40, 32), (19, 210, 2), (20, 300, 1), (361, 1088, 2)],
)
def test_the_list_decoder_makes_sionnas_decisions(k, n, paths):
    sionnas, own = (ncsim.PolarCode(k, n, paths, decoder=name) for name in ("sionna", "compiled"))
    bits, llr = noisy(own, 24, 0.5 + 1.5 * (k / n > 0.5), ruined=0.002)
    wanted = sionnas.decode(llr)
    assert 2 < np.any((wanted > 0) != bits, axis=1).sum() < 24
    np.testing.assert_array_equal(own.decode(llr), wanted)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_default_limit_lets_the_list_mend_a_few_llrs_that_are_certain_and_wrong():
    bits, llr = noisy(ncsim.PolarCode(), 300, 30, ruined=0.04)
    llr[:, 0] = 0
    with pytest.warns(UserWarning, match="raise llr_max from 30 to its default"):
        low = ncsim.PolarCode(llr_max=30, **COMPILED).decode(llr)
    assert np.any((low > 0) != bits, axis=1).sum() > 10
    np.testing.assert_array_equal(ncsim.PolarCode(**COMPILED).decode(llr) > 0, bits)
    np.testing.assert_array_equal(ncsim.PolarCode().decode(llr[:40]) > 0, bits[:40])


def test_a_long_list_finds_the_likeliest_codeword():
    code, packets = (
        ncsim.PolarCode(12, 32, 32, **COMPILED),
        np.array(list(itertools.product((0, 1), repeat=12))),
    )
    bits, llr = noisy(code, 2000, 2)
    best = packets[(llr @ code(packets).numpy().T).argmax(axis=1)]
    # A list may miss that codeword, and then ends on one that fails the CRC: a few do here, and many with one path.
    missed = [
        np.any((each.decode(llr) > 0) != best, axis=1).sum()
        for each in (code, ncsim.PolarCode(12, 32, 1, **COMPILED))
    ]
    assert missed[0] < np.any(best != bits, axis=1).sum() < missed[1] / 4


@settings(max_examples=8)
@given(
    st.sampled_from(SIZES) | sizes(), st.sampled_from([1, 2, 8, 32]), st.sampled_from(["single", "double"])
)
def test_every_size_decodes_without_noise(size, paths, precision):
    code = ncsim.PolarCode(*size, paths, precision=precision, **EXITING)
    bits, llr = noisy(code, 3, 30)
    np.testing.assert_array_equal(code.decode(llr) > 0, bits)


@pytest.mark.parametrize("k", [12, 64])
def test_a_list_of_one_stands_only_where_the_long_list_agrees(k, monkeypatch):
    full, early, single = (
        ncsim.PolarCode(k, **COMPILED),
        ncsim.PolarCode(k, **EXITING),
        ncsim.PolarCode(k, list_size=1, **COMPILED),
    )
    llr = np.concatenate([noisy(full, 4000, ebno_db, ruined=0.3 / k)[1] for ebno_db in (2, 6, 10)])
    wanted, calls, map_rows = full.decode(llr), [], parallel.map_rows
    assert np.any(single.decode(llr) != wanted, axis=1).sum() > 100
    monkeypatch.setattr(parallel, "map_rows", lambda *given: calls.append(len(given[1])) or map_rows(*given))
    np.testing.assert_array_equal(early.decode(llr), wanted)
    assert calls[1] < 0.8 * calls[0]


@pytest.mark.parametrize("name", ["ldpc", "polar"])
def test_reuse_takes_the_compiled_decoder_unless_a_folder_was_begun_with_sionnas(name, tmp_path, no_pictures):
    given = {"code": name, "info_bits": 24, "bits": 4, "demapper": "mmse-sia", "snr": 0, "target_errors": 0}
    plain, reusing = (Experiment(**given, reuse=reuse).curves[0] for reuse in (1, 2))
    assert (plain.job.code.options["decoder"], plain.info.scenario["decoder"]) == ("sionna", None)
    assert reusing.job.code.options.items() >= EXITING.items()
    begun = run(Experiment(**given, reuse=2, decoder="sionna", max_frames=32), tmp_path)
    resumed = run(Experiment(**given, reuse=2, max_frames=64), tmp_path)
    assert [curve.info.key for curve in resumed.curves] == [begun.curves[0].info.key]
    fresh = run(Experiment(**given, reuse=2, max_frames=64))
    assert fresh.curves[0].info.key == reusing.info.key != begun.curves[0].info.key
    errors = [results.to_dataframe()["packet_errors"][0] for results in (resumed, fresh)]
    assert errors[0] > 20
    assert abs(errors[0] - errors[1]) <= 1
    with pytest.raises(ncsim.InputError, match="decoder is unset there and compiled here"):
        run(Experiment(**given, reuse=2, decoder="compiled"), tmp_path)


def test_a_shared_decoder_goes_to_each_swept_code_unless_the_turbo_code_is_among_them():
    def decoders(codes):
        curves = Experiment(demapper="ep", decoder="compiled", sweep=f"code={codes}").curves
        return [curve.job.code.options["decoder"] for curve in curves]

    assert decoders("ldpc,polar") == decoders("turbo,ldpc(decoder=compiled)") == ["compiled"] * 2
    with pytest.warns(UserWarning, match=r"write polar\(decoder=compiled\)"):
        assert decoders("turbo,polar") == ["compiled", "sionna"]


@pytest.mark.parametrize("kind", [ncsim.TurboCode, ncsim.LDPCCode, ncsim.PolarCode])
def test_the_choice_is_checked_and_survives_a_subclasss_config(kind):
    for options, message in [({"decoder": "fast"}, "decoder"), ({"early_exit": True}, "has no early_exit")]:
        with pytest.raises(ncsim.InputError, match=message):
            kind(40, **options)
        with pytest.raises(ncsim.InputError, match=message):
            setattr(kind(40), *options.popitem())

    class Short(kind):
        def __init__(self):
            super().__init__(40)

    code = Short()
    code.decoder, code.early_exit = "compiled", True
    rebuilt = Short.from_config(code.get_config())
    assert (rebuilt.decoder, rebuilt.early_exit) == ("compiled", True)
    released = {key: value for key, value in Short().get_config().items() if key != "decoder"}
    assert Short.from_config(released).decoder == "sionna"


def test_a_subclass_may_keep_a_decoder_of_its_own_under_that_name():
    class MinSum(ncsim.LDPCCode):
        def __init__(self):
            super().__init__(24)
            self.decoder = LDPC5GDecoder(LDPC5GEncoder(24, 72), cn_update="minsum", num_iter=3)

        def decode(self, llr):
            return 2 * self.decoder(llr) - 1

    class Systematic(ncsim.PolarCode):
        def decoder(self):
            return "its own"

        def decode(self, llr):
            return llr[..., : self.k]

    code = MinSum.from_config(MinSum().get_config())
    bits, llr = noisy(code, 2, 20)
    np.testing.assert_array_equal(code.decode(llr.astype("f")) > 0, bits)
    assert Systematic().decoder() == "its own"
