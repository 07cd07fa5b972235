"""What version 0.1.0 (commit 920ff29) offered and wrote. That commit made all in ``data``: never edit it.

``tests/test_docs.py`` runs the examples in ``data/manual``.
"""

import importlib
import inspect
import json
import shutil
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from ncsim.campaign.compatibility import default_folder
from ncsim.campaign.receiver import Receiver

import ncsim
from ncsim import campaign
from ncsim.cli import main
from tests.released import parts  # noqa: F401 (registers the class in neural.keras)

DATA = Path(__file__).parent / "data"
INTERFACE = json.loads((DATA / "interface.json").read_text())


def test_every_module_still_imports():
    for name in INTERFACE["modules"].split():
        importlib.import_module(name)


@pytest.mark.parametrize(("path", "released"), INTERFACE["arguments"].items())
def test_a_name_takes_its_arguments_in_their_places(path, released):
    module, name = path.split(":")
    value = getattr(importlib.import_module(module), name)
    if inspect.isclass(value) and not issubclass(value, tuple):
        value = value.__init__
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    positional, _, keywords = (part.split() for part in released.partition("*"))
    assert [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    assert set(keywords) <= {p.name for p in parameters}
    added = [p for p in parameters if p.name not in positional + keywords and "VAR" not in p.kind.name]
    assert [p.name for p in added if p.default is p.empty] == []


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_has_its_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert main([command, "--help"]) == 0
    assert set(INTERFACE["flags"][command].split()) <= set(capsys.readouterr().out.split())


@pytest.mark.filterwarnings("ignore:the turbo code keeps")
@pytest.mark.parametrize(("settings", "names"), json.loads((DATA / "keys.json").read_text()).items())
def test_settings_lead_to_the_same_folder_and_curves(settings, names):
    infos = [curve.info for curve in campaign.Experiment(**json.loads(settings)).curves]
    assert [default_folder(infos).name, *(info.key for info in infos)] == names.split()


def assert_same_table(path, expected):
    expected = pd.read_csv(expected).drop(columns="seconds")
    pd.testing.assert_frame_equal(pd.read_csv(path)[expected.columns], expected, rtol=1e-7)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("name", ["turbo", "ldpc", "uncoded"])
def test_a_folder_opens_whole_and_resumes_on_the_same_draws(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "folders", tmp_path / "folders"))
    monkeypatch.setattr(sys, "path", [*sys.path])
    assert main(["report", name]) == 0
    assert_same_table(f"{name}/results.csv", DATA / "folders" / name / "results.csv")

    frames = []
    experiment = campaign.load_experiment(f"{name}.toml", allow_import=True, max_frames=10)
    campaign.run(experiment, name, progress=lambda event: frames.append(event.tally.frames))
    assert min(frames) > 4
    assert_same_table(f"{name}/results.csv", f"{name}-10-frames.csv")


@pytest.mark.parametrize("name", ["turbo", "ldpc", "trainable", "neural"])
def test_a_model_goes_on_with_the_same_draws(name):
    link, expected = (
        keras.saving.load_model(DATA / "models" / f"{name}.keras"),
        np.load(DATA / "models/next.npz"),
    )
    b, b_hat = link(2, 4.0)
    frames = link.simulate(1, 0.0, first_frame=9, stream=2)
    np.testing.assert_array_equal(b, expected[f"{name}_b"])
    np.testing.assert_allclose(frames.y[:, :4], expected[f"{name}_y"], atol=1e-12)
    np.testing.assert_allclose(link.channel(np.ones((2, 2, 4)), 1.0), expected[f"{name}_alone"], atol=1e-12)
    if name != "neural":
        np.testing.assert_allclose(frames.llr[0, :, :4], expected[f"{name}_llr"], atol=1e-6)
        np.testing.assert_array_equal(b_hat, expected[f"{name}_b_hat"])


def test_a_source_draws_the_same_bits():
    np.testing.assert_array_equal(ncsim.BinarySource(3)([2, 20]), np.load(DATA / "models/next.npz")["source"])


@pytest.mark.parametrize("body", [{}, {"__init__": lambda self, width=3: None}])
def test_a_class_from_a_notebook_has_the_digest_of_its_own_members_alone(body):
    members = body | {"factor": 2, "log_posterior": lambda self, y, no, log_prior: log_prior}
    demapper, bare = (Receiver.parse(type("Mine", bases, members)) for bases in ((ncsim.Demapper,), ()))
    assert demapper.source_digest() == bare.source_digest()


def test_a_subclass_may_still_set_the_attributes_of_its_base():
    class Mine(ncsim.Demapper):
        def __init__(self, constellation, correlation):
            super().__init__(constellation, correlation)
            self.constellation, self.precision = constellation, "single"
            self.correlation = tf.constant(correlation, self.cdtype)

        def log_posterior(self, y, no, log_prior):
            return log_prior + tf.math.real(self.correlation[0, 0, 0] * y[:, :1, :1])

    constellation, correlation = ncsim.cube_split(2, 1), ncsim.uncorrelated(1, 1)
    demapper = Mine(constellation, correlation)
    link = ncsim.Link(ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation), demapper)
    assert link(1, 0.0)[1].shape == (1, 1, 100)
