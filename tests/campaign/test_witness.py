"""No edit of a user's part gets old counts, and a part that is not edited always resumes."""

import importlib
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st

import ncsim
from ncsim import InputError
from ncsim.campaign import Experiment, Store, load_results, run
from ncsim.campaign.running import simulator
from ncsim.campaign.running.runner import prepared
from ncsim.cli import main
from tests import custom, systems
from tests.campaign.stand_in import Recorder, counts, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")

POINTS, CORRELATION = systems.precoded(3, 2, 2), ncsim.uncorrelated(2, 2)
SMALL = {
    "users": 2,
    "coherence_time": 4,
    "antennas": 2,
    "bits": 2,
    "snr": 0,
    "max_frames": 4,
    "target_errors": 0,
}
KINDS, FORMS = ("channel", "code", "demapper"), ("name", "class", "instance")
WAYS = ("attribute", "default", "closure", "global", "base", "file", "weight")
# One number, the product of seven, decides what each part does.
PARTS = """
import numpy as np
import ncsim

GLOBAL = {global}

def helper(factor={default}):
    return GLOBAL * factor

class Base:
    def inherited(self):
        return {base}

def mixin(closed):
    class Tuned(Base):
        attribute = {attribute}

        def __init__(self, *args, **kwargs):
            self.read = float(np.load("factor.npy"))
            super().__init__(*args, **kwargs)
            self.weight = self.add_weight(shape=(), initializer="ones")
            self.weight.assign(np.load("weight.npy"))

        def knob(self):
            weight = float(self.weight) if hasattr(self, "weight") else 1
            return self.attribute * helper() * closed * self.inherited() * self.read * weight

    return Tuned

Tuned = mixin({closure})

class Channel(Tuned, ncsim.Channel):
    def coefficients(self, rng, num_blocks, coherence_time):
        return self.knob() * self.rayleigh(rng, num_blocks)

class Code(Tuned, ncsim.Code):
    def __init__(self):
        super().__init__(40, 80)

    def encode(self, bits):
        return np.tile(bits, 2)

    def decode(self, llr):
        return llr[:, :40] + self.knob() * llr[:, 40:]

class Demapper(Tuned, ncsim.Demapper):
    def log_posterior(self, y, no, log_prior):
        match = np.abs(np.einsum("kmt,btn->bkmn", np.conj(self.points), y)) ** 2
        return log_prior + match[..., 0] + self.knob() * match[..., 1]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    before = set(sys.modules)
    yield tmp_path
    for name in set(sys.modules) - before:
        if str(tmp_path) in str(getattr(sys.modules[name], "__dict__", {}).get("__file__")):
            del sys.modules[name]


def write_parts(values):
    """Write the module and the files that it reads, and return its names as a notebook's cell would define them."""
    Path("tuned.py").write_text(PARTS.format(**values))
    np.save("factor.npy", values["file"])
    np.save("weight.npy", np.float32(values["weight"]))
    exec(PARTS.format(**values), names := {"__name__": "notebook"})
    return names


def built(kind, names):
    return names[kind.title()](
        *{"channel": [CORRELATION], "code": [], "demapper": [POINTS, CORRELATION]}[kind]
    )


def experiment(**changes):
    return Experiment(**SMALL | {"code": "none", "demapper": "genie"} | changes)


def errors_in_a_link(**parts):
    usual = {
        "channel": ncsim.RayleighBlockFading(CORRELATION),
        "demapper": ncsim.GenieDemapper(POINTS, CORRELATION),
    }
    frames = ncsim.Link(ncsim.Mapper(POINTS), **usual | parts).simulate(
        4, 0.0, stream=simulator.stream_of(0.0)
    )
    return np.sum(frames.b != frames.b_hat)


def given_as(forms, names):
    """Return an experiment whose channel, code and demapper are all the user's, each in its form."""
    makers = {
        "name": lambda kind: f"tuned:{kind.title()}",
        "class": lambda kind: names[kind.title()],
        "instance": lambda kind: built(kind, names),
    }
    return experiment(**{kind: makers[form](kind) for kind, form in zip(KINDS, forms, strict=True)})


@pytest.mark.filterwarnings("error:.*(random|of its own)", "ignore:a curve starts anew")
@settings(
    max_examples=2, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    forms=st.permutations(FORMS),
    ways=st.permutations(WAYS),
    factors=st.lists(st.floats(0.5, 0.99), min_size=7, max_size=7, unique=True),
    rare=st.sets(st.sampled_from(WAYS), min_size=3, max_size=5),
)
def test_no_edit_gets_old_counts(folder, forms, ways, factors, rare):
    """An edit of 1e-7 stands for one that only rare inputs show: the trials give what they gave."""

    def versions():
        (curve,) = run(given_as(forms, write_parts(values)), store, simulate=recorder).curves
        return {(kind, curve.info.version(kind)) for kind in KINDS}

    assume(ways != list(WAYS))  # Hypothesis starts with the plainest case.
    values, store, recorder = dict.fromkeys(WAYS, 1.0), Store(), Recorder()
    seen = versions()
    for way, factor in zip(ways, factors, strict=True):
        values[way] = 1 - 1e-7 if way in rare else factor
        now = versions()
        assert not seen & now, f"the edit of the {way} went unseen"
        seen |= now
    assert versions() == now
    # Each started at the first frame, and the last did nothing.
    assert recorder.units == [recorder.units[0]] * 8


@pytest.mark.parametrize("kind", KINDS)
def test_the_new_curve_is_the_edited_parts_and_a_refusal_loses_nothing(folder, kind):
    values = dict.fromkeys(WAYS, 1.0)
    write_parts(values)
    asked = experiment(**{kind: f"tuned:{kind.title()}"})
    first = run(asked, "out")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    names = write_parts(values | {"file": -0.3})
    with pytest.raises(InputError, match=f"tuned:{kind.title()} has changed"):
        run(asked, "out")
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*.*")}

    second = run(asked, "out", anew=True)
    (old,), (new,) = (results.to_dataframe().bit_errors for results in (first, second))
    assert old != new == errors_in_a_link(**{kind: built(kind, names)})
    assert [label.endswith("superseded") for label in load_results("out").labels] == [True, False]
    write_parts(values)
    assert counts(run(asked, "out", anew=True, simulate=None)) == counts(first)


NEW_PROCESS = """
from tests.campaign.test_witness import *
import ncsim.campaign.reporting.results
ncsim.campaign.reporting.results.Results.save = lambda *arguments, **keywords: None
warnings.simplefilter("error", UserWarning)
for form in FORMS:
    assert run(given_as([form] * 3, write_parts(dict.fromkeys(WAYS, 0.7))), form, simulate=None).complete
"""


def test_parts_that_are_not_edited_resume_in_a_new_process(folder):
    for form in FORMS:
        run(given_as([form] * 3, write_parts(dict.fromkeys(WAYS, 0.7))), form)
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "PYTHONHASHSEED": "1"}
    done = subprocess.run([sys.executable, "-c", NEW_PROCESS], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_comments_docstrings_and_layout_are_no_edit_also_as_the_sweep_grows(folder, monkeypatch):
    values, forms = dict.fromkeys(WAYS, 1.0), ("name", "class", "instance")
    run(given_as(forms, write_parts(values)), "out", simulate=simulate)
    laid_out = re.sub(r"^( *)((def|class) .*:)$", r'\1# Why.\n\1\2\n\1    """What."""\n', PARTS, flags=re.M)
    monkeypatch.setattr(sys.modules[__name__], "PARTS", laid_out.replace("(", "(\n"))
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert run(given_as(forms, write_parts(values)), "out", simulate=None).complete
    named = {"channel": "tuned:Channel", "demapper": "tuned:Demapper"}
    run(experiment(**named), "named", simulate=simulate)
    Path("tuned.py").write_text(Path("tuned.py").read_text() + "# Later.\n")
    run(experiment(**named, sweep="antennas=2,3"), "named", simulate=(recorder := Recorder()))
    assert (len(recorder.units), len(load_results("named").curves)) == (1, 2)


def test_the_users_word_resumes_once_and_for_all_and_is_recorded_if_the_trials_agree(folder):
    values = dict.fromkeys(WAYS, 1.0)
    write_parts(values)
    first = run(experiment(channel="tuned:Channel", demapper="genie,ep"), "out", simulate=simulate)
    write_parts(values | {"global": 1 - 1e-7})
    asked, before = experiment(channel="tuned:Channel"), Path("out/experiment.json").read_bytes()
    with pytest.raises(InputError, match=r"Channel has changed.*value of GLOBAL.*--same-parts"):
        run(asked, "out")
    assert Path("out/experiment.json").read_bytes() == before
    assert run(asked, "out", simulate=None, same_parts=True).complete
    assert counts(run(asked.replace(demapper="genie,ep"), "out", simulate=None)) == counts(first)
    (said,) = load_results("out").curves[0].info.witnesses["channel"].same_parts
    assert "value of GLOBAL" in said

    write_parts(values | {"global": 0.9})
    with pytest.raises(InputError, match="Channel has changed") as refusal:
        run(asked, "out", same_parts=True)
    assert "same-parts" not in str(refusal.value)


def test_two_parts_never_resume_one_curve(folder):
    parts = [built("demapper", write_parts(dict.fromkeys(WAYS, 1.0))) for _ in range(2)]
    run(experiment(demapper=parts[0]), store := Store(), simulate=simulate)
    parts[1].read = 1 - 1e-7
    both = run(experiment(demapper=parts), store, simulate=(recorder := Recorder()), same_parts=True)
    assert (len({curve.info.key for curve in both.curves}), len(recorder.units)) == (2, 1)


def test_the_default_folder_is_found_again_after_an_edit_that_is_none_or_has_the_users_word(folder):
    def folders_after(addition, *more):
        Path("tuned.py").write_text(Path("tuned.py").read_text() + addition)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
        assert main(["run", *flags, "--code=none", "--demapper=tuned:Demapper", *more]) == 0
        return len(list(Path("results").iterdir()))

    write_parts(dict.fromkeys(WAYS, 1.0))
    edits = [[""], ["# A comment.\n"], ["A = 1\n", "--same-parts"], [""], ["A = 2\n"]]
    assert [folders_after(*edit) for edit in edits] == [1, 1, 1, 1, 2]


# A notebook's part that does something else for one block in a billion, and edits of each thing that decides it.
RARE = """
import argparse, enum, functools, math, numpy as np, tensorflow as tf, ncsim
from tests import custom

LIMITS, calls = {"rare": [1e9]}, []
FLAGS, Mode = argparse.Namespace(limit=1e9 + 5, unread=os.urandom(4)), enum.Enum("Mode", "A B")

@functools.lru_cache
def cached():
    return 1e9 + 1

class Rule:
    def __init__(self):
        self._limit = float(os.environ["LIMIT"])

    @staticmethod
    def holds(y, limit):
        if np.abs(y).max() > limit:
            limit += 1
            limit *= 2
        return limit < 0

class Rare(custom.SingleUserDemapper):
    _LIMIT = 1e9 + 2

    def __init__(self, *args):
        super().__init__(*args)
        self.rule, self.squash, self.count = Rule(), (np.tanh, math.exp, Mode.A), 0

    @property
    def limit(self):
        return min(self._LIMIT, cached(), self.rule._limit, *LIMITS["rare"], 1e9 + 3, FLAGS.limit)

    def log_posterior(self, y, no, log_prior):
        self.count += 1
        calls.append(1)
        return super().log_posterior(y, no, log_prior) + self.rule.holds(y, self.limit)

part = Rare(POINTS, CORRELATION)
part.detect = functools.partial(lambda *a, usual, limit, **k: usual(*a, **k), usual=part.detect, limit=1e9 + 4)
"""


def test_an_edit_for_rare_inputs_is_seen_wherever_it_stands_and_a_counter_is_none(monkeypatch):
    def key(source):
        exec(
            source, names := {"__name__": "notebook", "os": os, "POINTS": POINTS, "CORRELATION": CORRELATION}
        )
        asked = experiment(demapper=names["part"])
        (first,) = run(asked, store, simulate=simulate).curves
        names["part"].count += 5
        assert run(asked, store, simulate=None).curves[0].info.key == first.info.key
        return first.info.key

    store, changes = (
        Store(),
        [(f"1e9 + {i}", "2e9") for i in range(1, 6)] + [("math.exp", "math.log"), ("Mode.A", "Mode.B")],
    )
    changes += [("[1e9]", "[1e9, 2e9]"), ("np.tanh", "np.sin"), ("    limit *= 2", "limit *= 2")]
    edited = [RARE.replace(*change) for change in changes]
    monkeypatch.setenv("LIMIT", "1e9")
    keys = [key(RARE)]
    with pytest.warns(UserWarning, match="starts anew: Rare passes its trials, but differs in its") as said:
        keys += [key(source) for source in edited]
    monkeypatch.setenv("LIMIT", "2e9")
    with pytest.warns(UserWarning, match=r"value of rule\._limit"):
        keys.append(key(RARE))
    assert len(set(keys)) == len(keys) == len(said) + 2


def test_a_worker_whose_file_differs_for_rare_inputs_is_refused(folder):
    travel = pytest.importorskip("ncsim.campaign.running.travel", reason="needs the cluster extra")
    write_parts(values := dict.fromkeys(WAYS, 1.0))
    with prepared(experiment(channel="tuned:Channel").curves, Store()) as (curve,):
        packed = travel.pack(curve.job)
    write_parts(values | {"base": 1 - 1e-7})
    with pytest.raises(InputError, match="does something else on a worker"):
        travel.unpack(packed)


class Tabled(custom.SingleUserDemapper):
    """Has a scale for each SNR that it is meant for, and none for others."""

    scales = None

    def log_posterior(self, y, no, log_prior):
        return self.scales[round(-10 * np.log10(4 * no[0]))] * super().log_posterior(y, no, log_prior)


def test_an_edit_for_one_snr_is_seen_even_if_the_run_leaves_that_point_out(folder, monkeypatch):
    monkeypatch.setattr(Tabled, "scales", {0: 1, 3: 1, 7: 1})
    run(experiment(demapper=Tabled, snr="0,3,7", target_ber=0), "out", simulate=simulate)
    Tabled.scales[3] = 1.001
    with pytest.raises(InputError, match="Tabled has changed"):
        run(experiment(demapper=Tabled, snr=7), "out", simulate=simulate)


def test_an_edit_is_seen_under_path_loss_and_beside_another_demapper(folder):
    def far(amplitude):
        return type(
            "Far", (ncsim.Channel,), {"coefficients": lambda self, *a: amplitude * self.rayleigh(*a[:2])}
        )

    run(experiment(channel=far(1e-7), snr=140), "out", simulate=simulate)
    with pytest.raises(InputError, match="Far has changed"):
        run(experiment(channel=far(1.1e-7), snr=140, demapper="ep"), "out", simulate=simulate)
    keys = {experiment(correlation=1e-12 * np.diag([1, weak])).curves[0].info.key for weak in (0.5, 0.4)}
    assert len(keys) == 2


def test_a_change_during_the_run_is_not_counted(monkeypatch):
    monkeypatch.setattr(Tabled, "scales", {0: 1})
    asked, store = experiment(demapper=Tabled, max_frames=500), Store()
    with pytest.raises(InputError, match="Tabled has changed during the run"):
        run(asked, store, unit_seconds=0, progress=lambda event: Tabled.scales.update({0: -1}))
    assert [tally.frames for points in store.tallies.values() for tally in points.values()] == [64]


class Rounding(ncsim.EPAKDemapper):
    """EPAK is chaotic. Another processor is played by a change in the last bits of y."""

    last_bits = 0.0

    def call(self, y, no, prior=None):
        return super().call(y * (1 + self.last_bits * np.cos(np.arange(y.shape[-1]))), no, prior)


def test_rounding_is_no_edit_even_where_the_demapper_amplifies_it(monkeypatch):
    asked, store = Experiment(bits=4, code="none", demapper=Rounding, snr="0:4:20", target_ber=0), Store()
    (first,) = run(asked, store, simulate=simulate).curves
    monkeypatch.setattr(Rounding, "last_bits", 2e-7)
    (other,) = run(asked, simulate=simulate).curves
    old, new = (
        np.array(" ".join(curve.info.witnesses["demapper"].answers.values()).split(), float)
        for curve in (first, other)
    )
    assert np.abs(old - new).max() > 2e-4  # Past the plain tolerance.
    assert run(asked, store, simulate=None, same_parts=True).complete
    monkeypatch.setattr(Rounding, "last_bits", 1e-2)
    assert run(asked, store, simulate=simulate, same_parts=True).curves[0].info.key != first.info.key


class Dithering(custom.SingleUserDemapper):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.rng, self.calls = np.random.default_rng(0), 0
        self.scale = self.add_weight(shape=(), initializer="ones")

    def log_posterior(self, y, no, log_prior):
        self.calls += 1
        return self.scale * super().log_posterior(y, no, log_prior) + self.rng.normal(size=log_prior.shape)


def test_a_part_with_draws_of_its_own_says_so_once_and_is_judged_by_its_weights(folder):
    demapper = Dithering(POINTS, CORRELATION)
    asked, state = experiment(demapper=demapper, sweep="seed=1,2"), demapper.rng.bit_generator.state
    with pytest.warns(UserWarning, match="Dithering draws numbers of its own") as said:
        first = run(asked, "out")
    assert (len(said), demapper.rng.bit_generator.state) == (1, state)
    with warnings.catch_warnings(action="ignore"):
        assert counts(run(asked, "out", simulate=None)) == counts(first)
        demapper.scale.assign(2)
        with pytest.raises(InputError, match="Dithering has changed"):
            run(asked, "out")


def test_a_class_whose_weights_were_never_trained_draws_a_warning():
    class Untrained(ncsim.Demapper):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.dense = keras.layers.Dense(4)

        def log_posterior(self, y, no, log_prior):
            return self.dense(np.abs(y).swapaxes(1, 2))

    with pytest.warns(UserWarning, match="Untrained was built from its class.*never trained"):
        assert run(experiment(demapper=Untrained)).complete


WEAK = """
import numpy as np
import ncsim
from {} import amplitude

READ = float(np.load("read.npy"))

class Weak(ncsim.Channel):
    def coefficients(self, rng, num_blocks, coherence_time):
        return {} * READ * amplitude * np.ones((num_blocks, 2, 1, 2))
"""


@pytest.mark.parametrize("package", ["", "mine."])
@pytest.mark.parametrize("imported", [False, True])
def test_a_module_runs_as_its_files_are_now(folder, package, imported, monkeypatch):
    def amplitude():
        (link,) = experiment(channel=f"{package}weak:Weak").links().values()
        return link.channel.coefficients(None, 1, 4)[0, 0, 0, 0]

    def edit(
        name, text
    ):  # As by hand, later than the import; Python's own check of bytecode still misses it.
        time.sleep(0.02)
        (place / name).write_text(text)

    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    (place := Path(package[:-1] or ".")).mkdir(exist_ok=True)
    source = ".helper" if package else "helper"
    edit("helper.py", "amplitude = 1")
    edit("weak.py", WEAK.format(source, 1))
    np.save("read.npy", 1)
    importlib.invalidate_caches()
    module = importlib.import_module(f"{package}weak") if imported else None
    edit("weak.py", WEAK.format(source, 2))
    assert amplitude() == 2
    edit("helper.py", "amplitude = 3")
    assert amplitude() == 6
    if imported:
        module.READ = 5
    else:
        np.save("read.npy", 5)
    assert amplitude() == 30
    assert (f"{package}weak" in sys.modules) == imported
