"""What every demapper promises, checked for each one in the catalog and for a user's own."""

import functools
import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import log_expit, logsumexp

import ncsim
from ncsim.catalog import demappers as catalog
from tests import paper, systems
from tests.custom import SingleUserDemapper

# Every demapper takes pilots. With uncorrelated antennas EPAK works too.
SYSTEM = systems.System(ncsim.pilot_constellation(2, 4, 4), ncsim.uncorrelated(2, 4))
ALL = [(name, backend) for name, entry in catalog.DEMAPPERS.items() for backend in entry.backends] + [
    ("custom", "auto")
]
SOFT = [(name, backend) for name, backend in ALL if name == "custom" or catalog.entry(name).soft]
ON_PILOTS = ("pilot-mmse", "linear")

every = pytest.mark.parametrize("kind", ALL, ids="-".join)
every_soft = pytest.mark.parametrize("kind", SOFT, ids="-".join)


@functools.cache
def make(kind, output="symbol", hard_out=True, precision="double", system=None):
    name, backend = kind
    system = systems.system(system) if system else SYSTEM
    arguments = {"output": output, "hard_out": hard_out, "backend": backend, "precision": precision}
    if name == "custom":
        return SingleUserDemapper(*system, **arguments)
    # Short of the iterations in which EPAK turns chaotic.
    return system.demapper(name, **arguments, **({"num_iter": 3} if name == "epak" else {}))


def run(demapper, y, no, indices, prior=None):
    return demapper(y, no, prior, **systems.told(demapper, indices)).numpy()


def posteriors(demapper, y, no, indices, **priors):
    return demapper.detect(y, no, llr=True, log_posterior=True, **priors, **systems.told(demapper, indices))


@every_soft
def test_the_four_outputs_agree_and_positive_means_one(kind):
    y, no, indices = SYSTEM.draw(3, 20)
    log_pmf = run(make(kind, "symbol", False), y, no, indices)
    llr = run(make(kind, "bit", False), y, no, indices)
    np.testing.assert_allclose(logsumexp(log_pmf, axis=-1), 0, atol=1e-9)
    np.testing.assert_allclose(llr, np.apply_along_axis(paper.llr, -1, log_pmf), atol=1e-8)
    np.testing.assert_array_equal(run(make(kind), y, no, indices), log_pmf.argmax(-1))
    np.testing.assert_array_equal(run(make(kind, "bit"), y, no, indices), llr > 0)
    assert np.mean((llr > 0) == SYSTEM.constellation.labels[[0, 1], indices]) > 0.75


@every
def test_hard_bits_are_the_bits_sent(kind):
    y, no, indices = SYSTEM.draw(25, 100)
    bits = run(make(kind, "bit"), y, no, indices)
    # The user's own demapper ignores interference, so it has an error floor.
    assert np.mean(bits != SYSTEM.constellation.labels[[0, 1], indices]) < (
        0.2 if kind[0] == "custom" else 0.02
    )


@every_soft
def test_bit_priors_equal_the_symbol_priors_that_they_imply(kind):
    y, no, indices = SYSTEM.draw(0, 6)
    llr = 2 * np.random.default_rng(0).standard_normal((6, 2, 4))
    signs = 2 * SYSTEM.constellation.labels - 1
    log_prior = log_expit(signs * llr[:, :, None, :]).sum(-1)
    from_bits = posteriors(make(kind), y, no, indices, prior_llr=llr).llr
    np.testing.assert_allclose(
        from_bits, posteriors(make(kind), y, no, indices, log_prior=log_prior + 3).llr, atol=1e-6
    )
    assert np.abs(from_bits - posteriors(make(kind), y, no, indices).llr).max() > 0.5


@every_soft
def test_without_signal_the_posterior_is_the_prior(kind):
    y, no, indices = SYSTEM.draw(-90, 4)
    llr = np.random.default_rng(0).standard_normal((4, 2, 4))
    np.testing.assert_allclose(posteriors(make(kind), y, no, indices, prior_llr=llr).llr, llr, atol=2e-3)


@every_soft
def test_a_certain_prior_decides(kind):
    y, no, indices = SYSTEM.draw(10, 5)
    forced = (indices + 3) % 16
    found = posteriors(
        make(kind),
        y,
        no,
        indices,
        prior_llr=np.where(SYSTEM.constellation.labels[[0, 1], forced], np.inf, -np.inf),
    )
    np.testing.assert_array_equal(found.indices, forced)
    assert np.isfinite(found.llr).all()


@every
def test_any_leading_axes_and_one_variance_a_block(kind):
    y, no, indices = SYSTEM.draw(2, 6)
    demapper, no = make(kind), no * np.arange(1, 7)
    flat = run(demapper, y, no, indices)
    nested = run(demapper, y.reshape(2, 3, 4, 4), no.reshape(2, 3), indices.reshape(2, 3, 2))
    np.testing.assert_array_equal(nested, flat.reshape(2, 3, 2))
    for block in range(6):
        np.testing.assert_array_equal(run(demapper, y[block], float(no[block]), indices[block]), flat[block])
    assert run(demapper, y[:0], 0.1, indices[:0]).shape == (0, 2)


@every_soft
@pytest.mark.parametrize(("precision", "dtype"), [("single", np.float32), ("double", np.float64)])
def test_outputs_stay_finite_from_minus_30_db_to_no_noise(kind, precision, dtype):
    for snr_db in (-30, 0, 20, 40, 100, np.inf):
        found = posteriors(
            make(kind, precision=precision),
            *SYSTEM.draw(min(snr_db, 100) if kind[0] == "custom" else snr_db, 16),
        )
        assert found.llr.numpy().dtype == found.log_posterior.numpy().dtype == dtype
        assert np.isfinite(found.llr).all()
        assert np.isfinite(found.log_posterior).all()


@pytest.mark.parametrize("kind", ALL[:-1], ids="-".join)
def test_one_wild_block_leaves_the_others_alone(kind):
    y, no, indices = SYSTEM.draw(5, 20)
    demapper = make(kind, "bit", kind not in SOFT, "single")
    clean = run(demapper, y, no, indices)
    no = np.full(20, no)
    y[0], y[1], y[2], no[3], no[4] = 0, 1e30 * y[1], 1, 0, 1e35
    found = run(demapper, y, no, indices)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[5:], clean[5:], atol=0 if kind[1] == "numba" else 1e-4, rtol=0)


@every
def test_the_first_call_works_in_a_graph_of_any_batch_size(kind):
    y, no, indices = SYSTEM.draw(2, 7)
    demapper = make.__wrapped__(kind)
    signature = [tf.TensorSpec([None, 4, 4], tf.complex128), tf.TensorSpec([None, 2], tf.int64)]
    traced = tf.function(
        lambda y, sent: demapper(y, no, **systems.told(demapper, sent)), input_signature=signature
    )
    np.testing.assert_array_equal(traced(y, indices), run(demapper, y, no, indices))


@pytest.mark.parametrize("kind", ALL[:-1], ids="-".join)
def test_the_config_rebuilds_it(kind):
    y, no, indices = SYSTEM.draw(0, 8)
    demapper = make(kind, "bit", kind not in SOFT)
    stored = keras.saving.serialize_keras_object(demapper)
    rebuilt = keras.saving.deserialize_keras_object(stored)
    assert keras.saving.serialize_keras_object(rebuilt)["config"] == stored["config"]
    np.testing.assert_array_equal(run(rebuilt, y, no, indices), run(demapper, y, no, indices))


@pytest.mark.parametrize("kind", [kind for kind in SOFT if kind[0] not in ON_PILOTS], ids="-".join)
def test_smaller_users_are_padded(kind):
    system = systems.system("unequal-sizes")
    found = posteriors(make(kind, system="unequal-sizes"), *system.draw(5, 4))
    np.testing.assert_array_equal(np.isfinite(found.log_posterior), [system.constellation.point_mask] * 4)
    assert not found.llr.numpy()[:, ~system.constellation.bit_mask].any()
    np.testing.assert_allclose(
        found.llr[0, 0, :3], paper.llr(found.log_posterior[0, 0, :8].numpy()), atol=1e-8
    )


BAD_CALLS = [
    ({"y": np.full((3, 4, 4), np.nan)}, "y holds NaN"),
    ({"y": np.full((3, 4, 4), complex(0, np.inf))}, "y holds NaN or infinity"),
    ({"y": np.ones((3, 5, 4))}, r"y must have shape \[..., T=4, N=4\]"),
    ({"no": -0.1}, "not negative"),
    ({"no": np.nan}, "must be finite"),
    ({"no": np.ones(2)}, "no must be given once"),
    ({"prior": np.zeros((3, 2, 4))}, "prior must have shape"),
    ({"prior": np.zeros((2, 2, 16))}, "prior must be given once"),
    ({"prior": np.full((2, 16), np.nan)}, "prior holds NaN"),
    ({"prior": np.full((2, 16), -np.inf)}, "allow a point"),
]


@every
@pytest.mark.parametrize(("change", "message"), BAD_CALLS)
def test_bad_calls_are_refused(kind, change, message):
    y, no, indices = SYSTEM.draw(2, 3)
    if "prior" in change and kind[0] != "custom" and not catalog.entry(kind[0]).takes_prior:
        message = "takes no prior"
    with pytest.raises(ncsim.InputError, match=message):
        run(make(kind), **{"y": y, "no": no, "indices": indices} | change)


ON_ARRAYS = [name for name in catalog.DEMAPPERS if name != "ep-track"]
on_arrays = pytest.mark.parametrize("name", ON_ARRAYS)


def both(name, output, hard_out, precision, system=None):
    """Return a demapper's layer and its function on arrays, as functions of ``(y, no, indices, prior)``."""
    layer = make((name, "numba"), output, hard_out, precision, system)
    function = ncsim.arrays.detector(
        name,
        layer.constellation,
        layer.correlation,
        output,
        hard_out=hard_out,
        precision=precision,
        **layer.options,
    )
    return functools.partial(run, layer), lambda y, no, indices, prior=None: function(
        y, no, prior, **systems.told(layer, indices)
    )


@on_arrays
@pytest.mark.parametrize("precision", catalog.PRECISIONS)
def test_on_arrays_it_gives_the_layers_very_numbers_in_any_chunks(name, precision, monkeypatch):
    monkeypatch.setattr(ncsim.arrays, "_CHUNK_NUMBERS", 7 * 32)
    y, no, indices = SYSTEM.draw(2, 24)
    y, indices = y.reshape(2, 12, 4, 4), indices.reshape(2, 12, 2)
    for output, hard_out in itertools.product(
        ("bit", "symbol"), (True, False)[: 1 + catalog.entry(name).soft]
    ):
        layer, function = both(name, output, hard_out, precision)
        for variances in (no, no * np.arange(1, 13), [no, 3 * no]):
            np.testing.assert_array_equal(
                function(y, variances, indices), layer(y, variances, indices), strict=True
            )
        for part in (np.s_[0, 0], np.s_[:0], np.s_[:, ::-3]):
            given = y[part].real, 1, indices[part]
            np.testing.assert_array_equal(function(*given), layer(*given), strict=True)


@pytest.mark.parametrize("name", [name for name in ON_ARRAYS if catalog.entry(name).soft])
@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_on_arrays_it_takes_the_layers_priors_correlations_and_unequal_users(name, output):
    for key in (
        ["pilots"]
        if name in ON_PILOTS
        else ["unequal-sizes", "many-antennas"] + ["rotated"] * (name != "epak")
    ):
        system, (layer, function) = systems.system(key), both(name, output, False, "double", key)
        (y, no, indices), points = system.draw(3, 6), system.constellation
        prior = 2 * np.random.default_rng(0).normal(
            size=(6, *(points.bit_mask if output == "bit" else points.point_mask).shape)
        )
        prior[0, 0, 0], prior[1, 1, 1] = -np.inf, 1e40 if output == "bit" else 700
        for given in (prior, prior[2]):
            expected = layer(y, no, indices, given)
            np.testing.assert_allclose(function(y, no, indices, given), expected, rtol=1e-7, atol=1e-7)


@on_arrays
def test_on_arrays_bad_calls_get_the_layers_errors(name):
    y, no, indices = SYSTEM.draw(2, 3)
    changes = [change for change, _ in BAD_CALLS] + [
        {"y": "text"},
        {"y": [[1, 2], [3]]},
        {"y": 1e39 * y},
        {"no": 1j},
    ]
    changes += [{"prior": [["a"]]}, {"prior": np.full((2, 16), np.inf)}]
    changes += [{"indices": each} for each in (None, indices + 16, indices.T, indices[:2])] * (
        name == "genie"
    )
    for change in changes:
        said = []
        for call in both(name, "symbol", True, "single"):
            with pytest.raises(ncsim.InputError) as refusal:
                call(**{"y": y, "no": no, "indices": indices} | change)
            said.append(str(refusal.value))
        assert said[0] == said[1]
