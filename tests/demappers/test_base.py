"""Arguments, back ends and batches: what the base classes do."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import ncsim
from ncsim.kernels import ep, mmse_sia, pocis, recipes
from tests import systems
from tests.custom import SingleUserDemapper

PAPER = systems.system("paper")


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("ep", {"damping": 0}, r"damping must lie in \(0, 1\]"),
        ("mmse-sia", {"damping": 1.1}, r"damping must lie in \(0, 1\]"),
        ("ep", {"damping": [0.5, 0.5]}, "one for each of 6 iterations"),
        ("ep", {"num_iter": 0}, "num_iter must be an integer"),
        ("pocis", {"num_iter": 2.5}, "num_iter must be an integer"),
        ("epak", {"num_exact_iter": -1}, "num_exact_iter"),
        ("ep", {"output": "bits"}, "Did you mean 'bit'"),
        ("ep", {"backend": "cuda"}, "unknown backend"),
        ("ep", {"precision": "half"}, "unknown precision"),
        ("ep", {"hard_out": "yes"}, "True or False"),
        ("exact", {"joint": True}, "hard_out=True"),
        ("ep-list", {"backend": "tensorflow"}, "only the 'numba' back end"),
        ("eq", {}, "unknown demapper"),
    ],
)
def test_bad_arguments_are_refused(name, arguments, message):
    with pytest.raises(ncsim.InputError, match=message):
        PAPER.demapper(name, **arguments)


@pytest.mark.parametrize(
    ("name", "constellation", "correlation", "message"),
    [
        ("ep", PAPER.constellation, ncsim.uncorrelated(2, 4), "has 3 users, but the correlation has 2"),
        ("ep", PAPER.constellation, -ncsim.uncorrelated(3, 4), "not positive semidefinite"),
        ("ep", PAPER.constellation, np.triu(np.ones((3, 4, 4))), "not Hermitian"),
        ("ep", ncsim.cube_split(16, 4), ncsim.local_scattering(64, [0]), "past the limit of 512"),
        ("ep", ncsim.cube_split(23, 5), ncsim.uncorrelated(1, 64), "uncorrelated fading with T <= 22"),
        ("ep", systems.random_constellation((30,), 4, 0), ncsim.uncorrelated(1, 2), "no power of two"),
        ("pocis", PAPER.constellation, ncsim.uncorrelated(3, 2), "N >= K"),
        ("pocis", *systems.system("unequal-energy"), "at most T-K\\+1"),
        ("exact", systems.precoded(4, 8, 4), ncsim.uncorrelated(4, 4), "2\\^32 joint symbols"),
    ],
)
def test_bad_systems_are_refused(name, constellation, correlation, message):
    with pytest.raises(ncsim.InputError, match=message):
        systems.System(constellation, correlation).demapper(name)


def test_only_the_genie_takes_indices():
    y, no, indices = PAPER.draw(5, 2)
    with pytest.raises(ncsim.InputError, match="needs indices"):
        PAPER.demapper("genie")(y, no)
    with pytest.raises(ncsim.InputError, match="below the sizes"):
        PAPER.demapper("genie")(y, no, indices=indices + 16)
    with pytest.raises(ncsim.InputError, match="does not take indices"):
        PAPER.demapper("ep")(y, no, indices=indices)


def test_nan_is_refused_inside_a_graph_too():
    demapper = PAPER.demapper("mmse-sia")
    with pytest.raises(tf.errors.InvalidArgumentError, match="y holds NaN"):
        tf.function(lambda y: demapper(y, 0.1))(np.full((2, 6, 4), np.nan, np.complex64))


def test_precision_follows_sionna_and_owns_every_input(monkeypatch):
    y, no, _ = PAPER.draw(5, 2)
    assert PAPER.demapper("mmse-sia")(y, no).dtype == tf.float32
    monkeypatch.setattr(config, "precision", "double")
    demapper = PAPER.demapper("mmse-sia")
    assert demapper(y.astype(np.complex64), np.float32(no)).dtype == tf.float64
    np.testing.assert_array_equal(demapper(y, no), demapper(tf.constant(y), tf.constant(no, tf.float64)))
    assert np.any(demapper(y, no) != demapper(y, np.float32(no)))


@pytest.mark.parametrize("graph", [False, True])
def test_a_large_batch_reaches_log_posterior_in_chunks(graph):
    class Bounded(SingleUserDemapper):
        max_blocks = 4

        def log_posterior(self, y, no, log_prior):
            tf.debugging.assert_less_equal(tf.shape(y)[0], 4)
            return super().log_posterior(y, no, log_prior)

    y, no, _ = PAPER.draw(5, 11)
    chunked = Bounded(*PAPER)
    found = (tf.function(lambda y: chunked(y, no)) if graph else lambda y: chunked(y, no))(y)
    np.testing.assert_allclose(found, SingleUserDemapper(*PAPER)(y, no), atol=1e-5)


@pytest.mark.parametrize(
    ("result", "message"), [(np.zeros((2, 3)), "must return"), (np.full((2, 3, 16), np.nan), "returned NaN")]
)
def test_a_faulty_log_posterior_is_named(result, message):
    class Faulty(ncsim.Demapper):
        def log_posterior(self, y, no, log_prior):
            return result

    with pytest.raises(ncsim.InputError, match=message):
        Faulty(*PAPER)(*PAPER.draw(5, 2)[:2])


def test_a_subclass_of_a_built_in_demapper_runs_its_own_code():
    class Cautious(ncsim.MMSESIADemapper):
        def log_posterior(self, y, no, log_prior):
            return super().log_posterior(y, 2 * no, log_prior)

    y, no, _ = PAPER.draw(5, 4)
    np.testing.assert_allclose(Cautious(*PAPER)(y, no), PAPER.demapper("mmse-sia")(y, 2 * no), atol=1e-2)
    with pytest.raises(ncsim.InputError, match="only the 'tensorflow' back end"):
        Cautious(*PAPER, backend="numba")


def test_auto_takes_the_kernel_also_beside_a_gpu_and_tensorflow_under_xla(monkeypatch):
    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind=None: [gpu])
    y, no, _ = PAPER.draw(5, 4)
    auto, compiled = PAPER.demapper("mmse-sia"), PAPER.demapper("mmse-sia", backend="numba")
    np.testing.assert_array_equal(auto(y, no), compiled(y, no))
    np.testing.assert_allclose(
        tf.function(lambda y: auto(y, no), jit_compile=True)(y), auto(y, no), atol=1e-2
    )
    with pytest.raises(ncsim.InputError, match="does not work with XLA"):
        tf.function(lambda y: compiled(y, no), jit_compile=True)(y)


def test_thread_count_changes_nothing():
    y, no, _ = PAPER.draw(5, 300)
    demapper, found = PAPER.demapper("ep"), []
    try:
        for threads in (1, 5):
            ncsim.set_num_threads(threads)
            found.append(demapper(y, no))
    finally:
        ncsim.set_num_threads(None)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("backend", ["numba", "tensorflow"])
def test_epak_warns_once_under_correlation_and_stays_finite(backend):
    system = systems.system("eight-correlated")
    with pytest.warns(UserWarning, match="fails under correlated fading") as caught:
        found = system.demapper("epak", backend=backend)(*system.draw(10, 50)[:2])
    assert sum("EPAK" in str(warning.message) for warning in caught) == 1
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("name", "kernel"), [("epak", ep._ep), ("mmse-sia", mmse_sia._mmse_sia), ("pocis", pocis._pocis)]
)
def test_what_is_compiled_ahead_is_what_a_demapper_needs(name, kernel, monkeypatch):
    layouts = []
    for call in (
        lambda: recipes.compile_detectors([name], "single"),
        lambda: PAPER.demapper(name)(*PAPER.draw(0, 2)[:2]),
    ):
        monkeypatch.setattr(kernel, "_programs", {})
        call()
        layouts.append({layout for layout, _ in kernel._programs})
    assert layouts[0] >= layouts[1] != set()
