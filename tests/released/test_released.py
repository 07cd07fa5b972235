"""What the released commits offered and wrote. Never edit ``data``: they made it.

Commits f9a98e1 and f691b9e made the folders of their names, and 920ff29 the rest. That of f691b9e holds only what was
new in it. ``tests/test_docs.py`` runs the examples in the ``manual`` folders.
"""

import functools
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
from ncsim.campaign.reporting import swept
from ncsim.cli import main
from tests.campaign import stand_in
from tests.released import parts  # noqa: F401 (registers the class in neural.keras)

DATA = Path(__file__).parent / "data"
LATER, THIRD = DATA / "f9a98e1", DATA / "f691b9e"
RELEASES = (DATA, LATER, THIRD)
INTERFACES = [json.loads((release / "interface.json").read_text()) for release in RELEASES]
KEYS = [item for release in RELEASES for item in json.loads((release / "keys.json").read_text()).items()]
#: The curves in the folder ``revised`` of f691b9e that a correction has changed since.
REVISED = {"tracked", "polar", "limit of 30"}


def pinned(section):
    return list(dict.fromkeys(item for interface in INTERFACES for item in interface[section].items()))


def test_every_module_still_imports():
    for interface in INTERFACES:
        for name in interface["modules"].split():
            importlib.import_module(name)


@pytest.mark.parametrize(("path", "released"), pinned("arguments"))
def test_a_name_takes_its_arguments_in_their_places(path, released):
    module, name = path.split(":")
    value = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    if inspect.isclass(value) and not issubclass(value, tuple):
        value = value.__init__
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    positional, _, keywords = (part.split() for part in released.partition("*"))
    assert [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    assert set(keywords) <= {p.name for p in parameters}
    added = [p for p in parameters if p.name not in positional + keywords and "VAR" not in p.kind.name]
    assert [p.name for p in added if p.default is p.empty] == []


@pytest.mark.parametrize(("command", "flags"), pinned("flags"), ids=lambda text: text[:6])
def test_a_command_has_its_flags(command, flags, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert main([command, "--help"]) == 0
    assert set(flags.split()) <= set(capsys.readouterr().out.split())


@pytest.mark.filterwarnings("ignore:the turbo code keeps")
@pytest.mark.parametrize(("settings", "names"), KEYS)
def test_settings_lead_to_the_same_folder_and_curves(settings, names):
    infos = [curve.info for curve in campaign.Experiment(**json.loads(settings)).curves]
    earlier = [info.model_copy(update={"revisions": {}}).with_versions({}) for info in infos]
    assert [default_folder(infos).name, *(info.key for info in earlier)] == names.split()
    corrected = ('"ldpc"' in settings and '"passes"' in settings) or "polar(list_size=4)" in settings
    assert [new.key != old.key for new, old in zip(infos, earlier, strict=True)] == [corrected] * len(infos)


def assert_same_table(path, expected):
    expected = pd.read_csv(expected).drop(columns="seconds")
    pd.testing.assert_frame_equal(pd.read_csv(path)[expected.columns], expected, rtol=1e-7)


@pytest.fixture
def enter(tmp_path, monkeypatch, no_pictures):
    """Go to a copy of a release's folders."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    return lambda release: monkeypatch.chdir(shutil.copytree(release / "folders", tmp_path / "folders"))


@pytest.mark.filterwarnings("ignore:an earlier ncsim counted")
@pytest.mark.parametrize(
    ("release", "name", "max_frames"),
    [(DATA, name, 10) for name in ("turbo", "ldpc", "uncoded")]
    + [(LATER, "own", 10), (LATER, "moving", 10), (LATER, "reused", 64)]
    + [(THIRD, "witnessed", 10), (THIRD, "assumed", 10), (THIRD, "reused", 64)],
)
def test_a_folder_opens_whole_and_resumes_on_the_same_draws(release, name, max_frames, enter):
    enter(release)
    assert main(["report", name]) == 0
    assert_same_table(f"{name}/results.csv", release / "folders" / name / "results.csv")

    frames, stored = [], pd.read_csv(f"{name}/results.csv").frames.max()
    experiment = campaign.load_experiment(f"{name}.toml", allow_import=True, max_frames=max_frames)
    campaign.run(experiment, name, progress=lambda event: frames.append(event.tally.frames))
    assert min(frames) > stored
    assert_same_table(f"{name}/results.csv", f"{name}-{max_frames}-frames.csv")


@pytest.fixture
def links_of(enter, monkeypatch):
    """Go to f691b9e's folders, and return what gives the links of one of the modules there."""
    enter(THIRD)
    monkeypatch.syspath_prepend(Path.cwd())

    def links(module):
        found = importlib.import_module(module).links()
        del sys.modules[module]  # Other tests have copies of their own.
        return found

    return links


def test_a_link_whose_receive_changes_its_input_keeps_its_bit_errors_and_gets_its_own_symbol_errors(links_of):
    experiment = campaign.Experiment(link=links_of("witnessed_parts"), snr=4, target_errors=0, max_frames=10)
    with pytest.warns(UserWarning, match="deaf starts anew"):
        campaign.run(experiment, "link")
    table, released = pd.read_csv("link/results.csv"), pd.read_csv("link-10-frames.csv")
    assert table[["label", "frames"]].values.tolist() == [["deaf, earlier version", 4], ["deaf", 10]]
    assert table.bit_errors[1] == released.bit_errors[0]
    assert table.symbol_errors[1] > released.symbol_errors[0]  # Those were of both antennas.


@pytest.mark.filterwarnings("ignore:.*got a correction")
def test_just_the_curves_with_an_override_that_was_passed_over_start_anew(links_of):
    links, first = links_of("overridden_parts"), {}
    experiment = campaign.Experiment(link=links, snr=4, target_errors=0, max_frames=3)

    def count(job, unit):
        first.setdefault(job.info.label, unit.first_frame)
        return stand_in.simulate(job, unit)

    campaign.run(experiment, "overridden", simulate=count)
    assert first == {label: 0 if label.startswith("corrected") else 2 for label in links}
    earlier = [f"{label}, earlier version" for label in links if label.startswith("corrected")]
    assert sorted(campaign.load_results("overridden").labels) == sorted([*links, *earlier])


def test_an_edit_since_a_witness_of_version_1_needs_the_users_word(enter):
    enter(THIRD)
    (path := Path("witnessed_parts.py")).write_text(path.read_text() + "UNUSED = 1\n")
    flags = ["run", "witnessed.toml", "--allow-import", "--out", "witnessed", "--max-frames", "10"]
    assert (main(flags), main([*flags, "--same-parts"])) == (2, 0)
    assert_same_table("witnessed/results.csv", "witnessed-10-frames.csv")


@pytest.mark.filterwarnings("ignore:.*starts anew")
def test_curves_that_were_revised_since_open_whole_and_are_never_added_to(enter):
    enter(THIRD)
    old = pd.read_csv("revised/results.csv").drop(columns="seconds")
    assert main(["report", "revised"]) == 0
    opened = pd.read_csv("revised/results.csv")[old.columns]
    pd.testing.assert_frame_equal(opened.drop(columns="label"), old.drop(columns="label"), rtol=1e-7)
    marked = opened.label == old.label + ", earlier version"
    assert REVISED <= set(old.label[marked]) <= {"tracked", "polar", "limit of 30"}

    campaign.run(
        campaign.load_experiment("revised.toml", max_frames=3), "revised", simulate=stand_in.simulate
    )
    table = campaign.load_results("revised").to_dataframe()
    assert table.set_index("curve").frames[old.curve].tolist() == np.where(marked, 2, 3).tolist()
    assert table.frames[~table.label.str.endswith("earlier version")].tolist() == [3] * 5


def test_a_polar_limit_of_30_is_named_wherever_it_was_stored(enter):
    def info(code):
        return campaign.Experiment(code=code, demapper="ep").curves[0].info

    enter(THIRD)
    stored = [curve.info for curve in campaign.load_results("revised").curves]
    assert [swept.numbers(each).get("code.llr_max") for each in stored] == [None, None, 30, 30, 300]
    for plain, low in (
        ("polar", "polar(llr_max=30)"),
        ("polar(list_size=2)", "polar(list_size=2, llr_max=30)"),
    ):
        assert default_folder([info(plain)]) == default_folder([info(low)])
        assert info(plain).key != info(low).key
    saved = keras.saving.load_model(THIRD / "models/polar.keras").code
    assert info(saved).scenario["code"] == "polar(early_exit=true, llr_max=30.0)"
    assert [code._revision(1) for code in (ncsim.PolarCode(llr_max=30), ncsim.PolarCode())] == [1, 2]


@pytest.mark.filterwarnings("ignore:an earlier ncsim counted")
def test_corrected_curves_start_anew_beside_their_old_counts_and_the_others_go_on(enter):
    enter(LATER)
    old = pd.read_csv("corrected/results.csv").drop(columns="seconds")
    corrected = old.label.str.contains("corrected|polar")  # The decoder's default limit has changed since.
    assert (corrected.sum(), len(old)) == (10, 16)
    assert main(["report", "corrected"]) == 0
    built_in = ~(old.code + old.channel).str.contains(":")
    marked = pd.read_csv("corrected/results.csv").label == old.label + ", earlier version"
    assert marked.tolist() == (corrected & built_in).tolist()

    experiment, units = campaign.load_experiment("corrected.toml", allow_import=True, max_frames=3), []

    def count(job, unit):
        units.append((job.info.label, unit.first_frame))
        return stand_in.simulate(job, unit)

    with pytest.warns(UserWarning, match="got a correction since") as said:
        campaign.run(experiment, "corrected", simulate=count)
    assert sum("got a correction since" in str(each.message) for each in said) == 10
    first = {label: min(frame for name, frame in units if name == label) for label in old.label}
    assert list(first.values()) == np.where(corrected, 0, 2).tolist()
    table = campaign.load_results("corrected").to_dataframe().set_index("label")
    kept = table.loc[old.label[corrected] + ", earlier version", ["curve", "frames", "bit_errors"]]
    assert kept.values.tolist() == old.loc[corrected, ["curve", "frames", "bit_errors"]].values.tolist()
    assert table.loc[old.label, "frames"].tolist() == [3] * 16


def test_counts_from_when_a_demappers_call_was_skipped_open_and_are_never_added_to(enter):
    enter(LATER)
    experiment = campaign.load_experiment("skipped-call.toml", allow_import=True, max_frames=10)
    with pytest.warns(UserWarning, match="skipped a method of Doubting"), pytest.raises(ncsim.InputError):
        campaign.run(experiment, "skipped-call")
    assert main(["report", "skipped-call"]) == 0
    assert_same_table("skipped-call/results.csv", LATER / "folders/skipped-call/results.csv")


@pytest.mark.parametrize(
    ("release", "name"),
    [(DATA, name) for name in ("turbo", "ldpc", "trainable", "neural")]
    + [(LATER, "own"), (LATER, "moving"), (THIRD, "polar"), (THIRD, "tracked")],
)
def test_a_model_goes_on_with_the_same_draws(release, name):
    link = keras.saving.load_model(release / "models" / f"{name}.keras")
    expected = np.load(release / "models" / "next.npz")
    # Sionna's models draw in single precision, whose last bits differ between processors.
    exact, close = (1e-4, 1e-2) if name in ("moving", "tracked") else (1e-12, 1e-6)
    b, b_hat = link(2, 4.0)
    frames = link.simulate(1, 0.0, first_frame=9, stream=2)
    np.testing.assert_array_equal(b, expected[f"{name}_b"])
    np.testing.assert_allclose(frames.y[:, :4], expected[f"{name}_y"], atol=exact)
    np.testing.assert_allclose(link.channel(np.ones((2, 2, 4)), 1.0), expected[f"{name}_alone"], atol=exact)
    if name not in ("neural", "tracked"):
        np.testing.assert_allclose(frames.llr[0, :, :4], expected[f"{name}_llr"], atol=close)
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
