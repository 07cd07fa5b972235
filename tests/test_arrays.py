"""The detectors on arrays, apart from their numbers, which ``demappers/test_contract`` holds to the layers'."""

import os
import subprocess
import sys
import tracemalloc
import types
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncsim
from ncsim import InputError
from ncsim.arrays import detector
from ncsim.designing.rayleigh import Rayleigh
from ncsim.support import loading
from tests import custom, systems

SYSTEM = systems.system("paper")


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("mmse", {}, "unknown demapper 'mmse'.*Did you mean 'mmse-sia'"),
        ("ep", {"num_iters": 2}, "no option 'num_iters'.*Did you mean 'num_iter'"),
        ("ep", {"num_iter": 0}, "num_iter must be an integer from 1"),
        ("ep", {"output": "bits"}, "unknown output 'bits'"),
        ("ep", {"precision": "half"}, "unknown precision 'half'"),
        ("ep", {"hard_out": "yes"}, "hard_out must be True or False"),
        ("ep", {"correlation": ncsim.uncorrelated(2, 4)}, "3"),
        ("ep", {"constellation": SYSTEM.constellation.points[:, :5]}, 'take output="symbol"'),
        ("pocis", {"correlation": ncsim.uncorrelated(3, 2)}, "at least as many antennas"),
        ("exact(joint=true)", {}, "pass hard_out=True"),
        ("pilot-mmse", {}, "pilot"),
        ("ep-track", {}, "EP-track has no kernel that detects block by block"),
        ("nowhere:Mine", {}, "Mine has no kernel"),
        (custom.SingleUserDemapper, {}, "SingleUserDemapper has no kernel"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*energy")
def test_what_it_cannot_build_is_refused(name, arguments, message):
    with pytest.raises(InputError, match=message):
        detector(name, **SYSTEM._asdict() | arguments)


def test_it_warns_as_the_layer_does():
    with pytest.warns(UserWarning, match="fails under correlated fading"):
        detector("epak", *systems.system("paper-correlated"))
    with pytest.warns(UserWarning, match="where Sionna would take the first"):
        detector("mmse-sia", *SYSTEM)(np.ones((2, 2, 6, 4)), [1, 2])


class Tensor:
    """As much of PyTorch's as the detectors use."""

    def __init__(self, array, device="cpu", requires_grad=False):
        self.array, self.device, self.requires_grad = np.asarray(array), device, requires_grad

    def numpy(self, *, force):
        assert force  # Without it, PyTorch refuses another device, and a lazy conjugate.
        return self.array


def test_a_tensor_comes_back_on_its_device_and_may_not_ask_for_a_gradient(monkeypatch):
    torch = types.SimpleNamespace(Tensor=Tensor, as_tensor=Tensor, is_grad_enabled=lambda: True)
    monkeypatch.setitem(sys.modules, "torch", torch)
    (y, no, _), detect = SYSTEM.draw(5, 4), detector("mmse-sia", *SYSTEM)
    found = detect(Tensor(y, "cuda:1"), Tensor(no), Tensor(np.ones((3, 4))))
    assert found.device == "cuda:1"
    np.testing.assert_array_equal(found.array, detect(y, no, np.ones((3, 4))), strict=True)
    with pytest.raises(InputError, match="MMSESIADemapper does not work with gradients"):
        detect(y, Tensor(no, requires_grad=True))
    torch.is_grad_enabled = lambda: False
    assert isinstance(detect(y, Tensor(no, requires_grad=True)), Tensor)


def test_memory_beside_the_result_does_not_grow_with_the_blocks(monkeypatch):
    monkeypatch.setattr(ncsim.arrays, "_CHUNK_NUMBERS", 2**14)
    (y, no, indices), detect, peaks = SYSTEM.draw(5, 1), detector("genie", *SYSTEM), []
    for blocks in (1, 1000, 30_000):
        tracemalloc.start()
        result = detect(np.broadcast_to(y, (blocks, 6, 4)), no, np.ones((3, 4)), indices)
        peaks.append(tracemalloc.get_traced_memory()[1] - result.nbytes)
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@given(st.lists(st.integers(0, 2**63 - 1), min_size=4, max_size=4), st.integers(1, 5))
def test_a_designs_channel_has_the_draws_of_the_layer(seeds, blocks):
    points, correlation = systems.system("paper-correlated")
    x, seeds = np.broadcast_to(points.points[:, 1], (2, blocks, 3, 6)), np.reshape(seeds, (2, 2))
    layer = ncsim.RayleighBlockFading(correlation, precision="double")
    np.testing.assert_allclose(Rayleigh(correlation)(x, 0.3, seeds), layer(x, 0.3, seeds=seeds), atol=1e-12)


@pytest.mark.parametrize(
    ("version", "cause"), [("2.2.0", "Sionna 2 is installed"), ("1.2.2", "one is missing")]
)
def test_a_layer_says_what_to_install_beside_sionna_2_or_without_tensorflow(
    version, cause, tmp_path, monkeypatch
):
    (info := tmp_path / f"sionna-{version}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: sionna\nVersion: {version}\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    monkeypatch.delitem(sys.modules, "tensorflow")
    monkeypatch.setattr(loading, "require_layers", loading.require_layers.__wrapped__)
    with pytest.raises(InputError, match=f"{cause}.*pip install"):
        ncsim.__getattr__("EPDemapper")


ALONE = """
import sys
import numpy as np
import ncsim
from ncsim.cli import main
from ncsim.designing import objectives

objectives._HELD_OUT_FRAMES, objectives._POOL_FRAMES = 2, 2
points, correlation = ncsim.precoded(ncsim.cube_split(2, 1), 2), ncsim.uncorrelated(2, 2)
np.save("y.npy", np.ones((5, 3, 2), complex))
assert ncsim.arrays.detector("ep", points, correlation)(np.load("y.npy"), 1).shape == (5, 2, 1)
sizes = "--users 2 --coherence-time 3 --bits 2 --snr 0".split()
assert main(["detect", "y.npy", *sizes, "--out", "llr.npy"]) == 0
assert main(["design", *sizes, "--steps", "1", "--start", "pilot", "--out", "points.npz"]) == 0
assert not {"tensorflow", "keras", "sionna", "torch"} & sys.modules.keys()
"""


def test_arrays_detect_and_design_load_no_tensorflow(tmp_path):
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", ALONE], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
