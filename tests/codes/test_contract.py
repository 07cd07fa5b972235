"""What every code promises, checked for each one in the catalog and for a user's own."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf

import ncsim
from ncsim.catalog.codes import CODES
from tests import custom, systems

K = 104
BUILDERS = {
    name: functools.partial(getattr(ncsim, entry.class_name), K)
    for name, entry in CODES.items()
    if entry.class_name
} | {
    "turbo-half": lambda: ncsim.TurboCode(K, n=2 * K, decoder="compiled"),
    "ldpc-compiled": lambda: ncsim.LDPCCode(K, decoder="compiled", early_exit=True),
    "polar-compiled": lambda: ncsim.PolarCode(K, decoder="compiled", early_exit=True),
    "convolutional": lambda: custom.Convolutional(K),
    "numpy": lambda: custom.Repetition(K),
}
BITS = np.random.default_rng(0).integers(2, size=(2, 3, K))

every = pytest.mark.parametrize("name", BUILDERS)


@functools.cache
def make(name):
    return BUILDERS[name]()


def over_awgn(code, bits, ebno_db):
    mean, signs = 4 * code.k / code.n * 10 ** (ebno_db / 10), 2 * code(bits).numpy() - 1
    return mean * signs + np.sqrt(2 * mean) * np.random.default_rng(1).standard_normal(signs.shape)


@every
@pytest.mark.parametrize("size", [4, 20, 100, np.inf])
def test_clean_llrs_of_any_size_give_the_packet_finitely_and_silently(name, size, capsys):
    code = make(name)
    decoded = code.decode(size * (2 * code(BITS) - 1))
    np.testing.assert_array_equal(decoded > 0, BITS)
    assert np.isfinite(decoded).all()
    assert capsys.readouterr().out == ""


@every
def test_any_leading_axes(name):
    code = make(name)
    codewords, llr = code(BITS), over_awgn(code, BITS, 1)
    assert codewords.shape == (2, 3, code.n)
    np.testing.assert_array_equal(code.encode(BITS[1, 2].tolist()), codewords[1, 2])
    np.testing.assert_allclose(code.decode(llr[1, 2]), code.decode(llr)[1, 2], atol=1e-3)
    assert code.decode(llr[:0]).shape == (0, 3, K)


@every
def test_it_corrects_errors(name):
    code, bits = make(name), np.random.default_rng(2).integers(2, size=(16, K))
    llr = over_awgn(code, bits, 5)
    assert np.mean((code.decode(llr) > 0) != bits) < np.mean((llr > 0) != code(bits).numpy()) / 4


@every
def test_it_has_a_soft_decoder_or_refuses_passes_by_name(name):
    code, system = make(name), systems.system("paper")
    parts = (
        ncsim.Mapper(system.constellation),
        ncsim.RayleighBlockFading(system.correlation),
        system.demapper("genie"),
    )
    if name in CODES:
        assert code.has_soft_decoder == CODES[name].soft
    if not code.has_soft_decoder:
        for refused in (
            lambda: ncsim.Link(*parts, code, num_passes=2),
            lambda: code.decode_soft(np.ones(code.n)),
        ):
            with pytest.raises(ncsim.InputError, match=f"{type(code).__name__} has no soft decoder"):
                refused()
        return
    llr = 4 * (2 * code(BITS).numpy() - 1)
    llr[..., 5::37] *= -1
    decoded, extrinsic = code.decode_soft(llr)
    np.testing.assert_array_equal(decoded > 0, BITS)
    np.testing.assert_array_equal(extrinsic[..., 5::37] > 0, llr[..., 5::37] < 0)
    assert np.abs(extrinsic).max() <= 20


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "numpy"])
def test_the_first_call_works_in_a_graph_of_any_batch_size(name):
    code = BUILDERS[name]()
    traced = tf.function(
        lambda bits: code.decode(8 * code(bits) - 4), [tf.TensorSpec([None, 3, K], tf.int64)]
    )
    np.testing.assert_array_equal(traced(BITS) > 0, BITS)


@every
def test_the_config_rebuilds_it(name):
    code = make(name)
    rebuilt = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(code))
    assert rebuilt.get_config() == code.get_config()
    np.testing.assert_array_equal(rebuilt(BITS), code(BITS))


@every
def test_bad_calls_are_refused(name):
    code = make(name)
    for call, value, message in [
        (code, -np.ones(K), "bits must be 0 or 1"),
        (code, np.full(K, 255), "bits must be 0 or 1"),
        (code, np.ones(K + 1), f"k={K}"),
        (code.decode, np.r_[np.nan, np.ones(code.n - 1)], "llr holds NaN"),
        (code.decode, np.ones(code.n - 1), f"n={code.n}"),
        (code.decode, np.ones(code.n, complex), "must be real"),
    ]:
        with pytest.raises(ncsim.InputError, match=message):
            call(value)


@pytest.mark.parametrize(
    ("name", "snrs"), [("polar", (-2, 2, 7)), ("turbo-half", (0, 4, 9)), ("convolutional", (-2, 3, 10))]
)
def test_it_gives_a_waterfall_with_ep(name, snrs):
    constellation, correlation = systems.precoded(4, 8, 3), ncsim.uncorrelated(3, 4)
    demapper = ncsim.EPDemapper(constellation, correlation)
    link = ncsim.Link(
        ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation), demapper, make(name)
    )
    low, middle, high = (np.any(np.not_equal(*link(12, snr_db=snr)), -1).mean() for snr in snrs)
    assert low > 0.9 > middle > 0.1 > high
