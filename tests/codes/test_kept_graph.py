"""The graph of Sionna's turbo decoder, which the cache keeps between processes."""

import numpy as np
import pytest

import ncsim

tf = ncsim.import_tensorflow()

from sionna.phy.fec.turbo import TurboDecoder  # noqa: E402

from ncsim.codes import turbo  # noqa: E402

LLR = np.random.default_rng(0).normal(0, 2, (3, 132)).astype(np.float32)


def decoded_anew(num_iter=2):
    turbo._sionna_decoder.cache_clear()
    return ncsim.TurboCode(40, num_iter).decode(LLR).numpy()


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NCSIM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(turbo, "_sionna_decoder", turbo.lru_cache(turbo._sionna_decoder.__wrapped__))


def test_it_is_traced_once_and_a_torn_file_or_an_edit_of_sionna_costs_a_trace(tmp_path, monkeypatch):
    first = decoded_anew()
    eager = TurboDecoder(constraint_length=4, terminate=True, num_iter=2, hard_out=False)(tf.constant(LLR))
    np.testing.assert_allclose(first, eager, atol=1e-3)
    (file,) = [path for path in (tmp_path / "graphs").iterdir() if not path.suffix]
    with monkeypatch.context() as patch:
        patch.setattr(tf.saved_model, "save", lambda *args, **kwargs: pytest.fail("it was traced again"))
        assert np.array_equal(decoded_anew(), first)
    file.write_bytes(file.read_bytes()[:1000])
    assert np.array_equal(decoded_anew(), first)
    monkeypatch.setattr(TurboDecoder, "call", lambda self, llr: llr[:, :40])
    assert np.array_equal(decoded_anew(), LLR[:, :40])


def test_its_first_use_may_be_inside_an_export(tmp_path):
    module, code = tf.Module(), ncsim.TurboCode(40, 1)
    module.decode = tf.function(code.decode, input_signature=[tf.TensorSpec(LLR.shape)])
    tf.saved_model.save(module, tmp_path / "model")
    assert np.array_equal(tf.saved_model.load(tmp_path / "model").decode(LLR), code.decode(LLR))
