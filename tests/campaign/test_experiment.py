"""Experiments from Python values and from TOML."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ncsim
from ncsim.campaign import Experiment, load_experiment
from ncsim.campaign.describing.settings import Settings
from ncsim.campaign.reporting.table import curve_labels
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.values import as_list
from ncsim.support.checks import InputError

SAMPLE = Path(__file__).parent / "data" / "experiment-v1.toml"


@settings(derandomize=True, max_examples=60)
@given(st.integers(-300, 300), st.integers(1, 30), st.integers(0, 60), st.sampled_from([1, -1]))
def test_ranges_include_their_end(start, step, count, sign):
    tenths = [start + sign * step * index for index in range(count + 1)]
    assert as_list(f"{start / 10}:{sign * step / 10}:{tenths[-1] / 10}") == [value / 10 for value in tenths]


@pytest.mark.parametrize(
    "text", ["0.5,1.5,2.5", "0,5; 1,5; 2,5", "0.5:2.5", " 2.5, 0.5:1:1.9, ", "[0.5, 1.5, 2.5]"]
)
def test_spellings_of_a_list(text):
    assert Settings(snr=text).snr == (0.5, 1.5, 2.5)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.sampled_from(sorted(set(Experiment.model_fields) - {"constellation"})),
    st.recursive(
        st.text("01-,.:;[]()=epnaif ", max_size=9) | st.integers() | st.floats() | st.booleans() | st.dates(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["bits", "x"]), inner),
        max_leaves=4,
    ),
)
def test_any_value_is_taken_or_refused_with_a_message(key, value):
    try:
        assert Experiment(**{key: value}).curves
    except InputError as error:
        assert str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"antenas": 4}, "Did you mean 'antennas'"),
        ({"antennas": "4,8"}, "--sweep antennas=4,8"),
        ({"bits": "4,8", "users": 3}, "--sweep bits=4,8"),
        ({"antennas": True}, "must be an integer"),
        ({"coherence_time": 3}, "T > K"),
        ({"demapper": "epp"}, "Did you mean 'ep'"),
        ({"demapper": "ep(damping=0)"}, r"\(0, 1\]"),
        ({"demapper": "ep(numiter=2)"}, "Did you mean 'num_iter'"),
        ({"demapper": "exact(joint=true)"}, "--code none"),
        ({"demapper": "exact(joint=true)", "code": "none", "metrics": "gmi"}, "needs posteriors"),
        ({"demapper": "no_such_module:X"}, "cannot find the module"),
        ({"antennas": 2}, "POCIS needs"),
        ({"bits": 9, "metrics": "tv"}, "tv needs the exact marginals"),
        ({"bits": "4,4,8"}, "uncoded"),
        ({"snr": 1, "ebno": 1}, "not both"),
        ({"snr": "0:1e-9:1"}, "limit of 1000"),
        ({"snr": "0:10:0.5:1"}, "start:step:stop"),
        ({"snr": "5:1:0"}, "never reaches"),
        ({"snr": "nan"}, "finite"),
        ({"sweep": {"seed": "0:999", "antennas": "4:60"}}, "limit of 256"),
        ({"sweep": {"snr": [1, 2]}}, "cannot be swept"),
        ({"sweep": "damping=0.5,1", "demapper": "pocis"}, "no effect"),
        ({"curve": [{"max_frames": 1}]}, "needs a demapper"),
        ({"code": "none", "extrinsic_scale": 0.8}, "scales the decoder's input"),
        ({"code": "none", "passes": 2}, "passes needs the code"),
        ({"code": "none", "decoder": "compiled"}, "decoder needs the code turbo or ldpc or polar"),
        ({"info_bits": 1000}, "992 and 1008"),
        ({"draws": 3}, "needs correlated"),
        ({"fading": "uncorrelated", "spacing": 1}, "no effect"),
        ({"angles": "0,1"}, "each of 3 users"),
        ({"constellation": "cubesplit"}, "Did you mean 'cube-split'"),
        ({"constellation": "pilot", "bits": 8}, "multiple of T-K = 3"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one"),
    ],
)
def test_refusals_name_the_cause(values, message):
    with pytest.raises(InputError, match=message):
        Experiment(**values)


def test_sweeps_multiply_and_options_reach_only_the_demappers_that_have_them():
    asked = Experiment(demapper="ep,genie", code="none", sweep=["bits=4,[4,4,5]", "num_iter=1:2"])
    found = [(curve.job.constellation.sizes, curve.info.demapper) for curve in asked.curves]
    names = ["ep(num_iter=1)", "genie", "ep(num_iter=2)"]
    assert found == [(sizes, name) for sizes in ((16, 16, 16), (16, 16, 32)) for name in names]


def test_a_swept_fading_or_code_drops_the_settings_that_it_cannot_use():
    sweep = {"fading": "uncorrelated,correlated", "code": "none,turbo"}
    asked = Experiment(demapper="ep", draws=2, passes=3, sweep=sweep)
    assert [(len(c.job.correlations), c.info.scenario["passes"]) for c in asked.curves] == [
        (1, 1),
        (1, 3),
        (2, 1),
        (2, 3),
    ]


def test_curve_tables_have_their_own_budget_until_a_flag_overrides_it():
    asked = Experiment(bits=4, demapper="ep,exact", curve=[{"demapper": "exact", "max-frames": 5, "snr": 1}])
    assert [curve.budget.max_frames for curve in asked.curves] == [Settings().max_frames, 5]
    assert [curve.budget.max_frames for curve in asked.replace(max_frames=9).curves] == [9, 9]
    assert [curve.budget.max_frames for curve in asked.replace(demapper="exact").curves] == [5]
    assert [curve.info.demapper for curve in asked.replace(demapper="pocis").curves] == ["pocis"]
    assert {len(curve.budget.snr_db) for curve in asked.replace(ebno="1,2").curves} == {2}
    assert Experiment(**asked.plain()) == asked != asked.replace(seed=1)


def test_channel_settings_reach_the_matrices():
    def matrices(**values):
        return Experiment(demapper="ep", **values).curves[0].job.correlations

    expected = ncsim.local_scattering(5, [0, 1, 2], spacing=0.3, angular_spread=np.pi / 9, gains=[1, 2, 3])
    np.testing.assert_allclose(
        matrices(antennas=5, angles="0,1,2", spacing=0.3, spread_deg=20, gains="1:3")[0], expected
    )
    drawn = matrices(fading="correlated", draws=2)
    np.testing.assert_array_equal(drawn[0], matrices(fading="correlated")[0])
    assert not np.allclose(drawn[0], drawn[1])
    assert not np.allclose(drawn[0], matrices(fading="correlated", seed=1)[0])


def test_signal_settings_reach_the_points():
    def built(**values):
        return Experiment(demapper="ep", code="none", **values).curves[0].job.constellation

    assert built(users=2, coherence_time=5, bits=3, precoder_type=2) == ncsim.precoded(
        ncsim.cube_split(4, 3), 2, 2
    )
    assert built(constellation="pilot", bits=9) == ncsim.pilot_constellation(3, 6, 8)
    assert built(constellation="pilot", bits="6,9,6").sizes == (64, 512, 64)


def test_ebno_counts_tail_and_padding():
    (snr,) = Experiment(demapper="ep", ebno=5).curves[0].budget.snr_db
    assert snr == pytest.approx(5 - 10 * np.log10(380 * 6 / 1008), abs=1e-6)


def test_receivers_survive_being_written_out():
    receiver = DemapperSpec.parse("EP(damping=[0.5, 1], Num-Iter=2)")
    assert receiver.options == {"damping": [0.5, 1], "num_iter": 2}
    assert DemapperSpec.parse(str(receiver)) == receiver


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    text = SAMPLE.read_text("utf-8").replace("max-frames", "Max_Frames").replace('"ep"', '"EP"')
    text = text.replace("[sweep]", "[Sweep]").replace('"0:1.5:3"', '"0; 1,5; 3"').replace("\n", "\r\n\r\n")
    (tmp_path / "e.toml").write_bytes(text.encode(encoding))
    assert load_experiment(tmp_path / "e.toml") == load_experiment(SAMPLE)


@pytest.mark.filterwarnings("ignore:took the first line")
@pytest.mark.parametrize(
    "text",
    [
        "My experiment\n\nbits = 4\nspacing = 0.25",
        '```toml\nversion = "1"\nbits = "4"\nspacing = "0.25"\nlabel = ""\n```',
        "bits\xa0= \u201c4\u201d\nspacing = 0.25",
    ],
)
def test_titles_fences_and_typography_change_nothing(tmp_path, text):
    (tmp_path / "e.toml").write_text(text, "utf-8")
    assert load_experiment(tmp_path / "e.toml") == Experiment(bits=4, spacing=0.25)


def test_a_guessed_code_page_gets_a_notice(tmp_path):
    (tmp_path / "e.toml").write_text('label = "опыт"', "cp1251")
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        load_experiment(tmp_path / "e.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnew-key = 1", "version 2"),
        ("max-frame = 1", "e.toml: unknown key 'max-frame'. Did you mean 'max-frames'"),
        ("seed = 1\nSeed = 2", "twice"),
        ("", "no settings"),
        ("spacing = 0,25", "line 1.*the decimal mark is a point"),
        ("max-frames = 10.000", "max-frames is a count, and 10.000 may mean 10000 or 10: write it without"),
        ("[sweep]\ninfo-bits = [512, 1.024]", "1.024 may mean 1024"),
        ('[[curve]]\ndemapper = "ep"\ntarget-errors = 1.000', "1.000 may mean 1000 or 1"),
        ('[[curve]]\ndemapper = "ep"\nworkers = 2', "whole run: give it once, as a flag or above any table"),
        ("allow-import = true", "give it as a flag"),
        ('{"bits": 4}', "holds JSON"),
        ("max frames 5\nbits = 4", "line 1.*key = value"),
        ("#" * 2**21, "limit"),
        ("snr = " + "[" * 5000, "not valid TOML"),
        ('demapper = "os.path:X"', "--allow-import"),
        ('[sweep]\ndemapper = ["ep", "os.path:X"]', "--allow-import"),
        ('[[curve]]\ndemapper = "os.path:X"', "--allow-import"),
        ('scheduler = "tcp://127.0.0.1:1"', "--allow-import"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused(tmp_path, text, message):
    (tmp_path / "e.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_experiment(tmp_path / "e.toml")


def test_a_point_before_three_digits_is_refused_in_counts_alone(tmp_path):
    (tmp_path / "e.toml").write_text("max-frames = 1e4\nseed = 10.0\nspacing = 1.250\nsnr = [1.000, 2.125]")
    assert load_experiment(tmp_path / "e.toml") == Experiment(
        max_frames=10_000, seed=10, spacing=1.25, snr=[1, 2.125]
    )
    for values in (
        {"max_frames": "10.000"},
        {"bits": "4.000"},
        {"reuse": "2.000"},
        {"sweep": "seed=1.000:2.000"},
    ):
        with pytest.raises(InputError, match="may mean"):
            Experiment(**values)


@pytest.mark.parametrize(
    ("values", "said", "curves"),
    [
        ({"antennas": "4:2:8"}, "takes one value", 3),
        ({"info_bits": "128,256"}, "nothing between its thousands", 2),
        ({"code": "polar(list_size=2),ldpc"}, "takes one value", 2),
        ({"assume": "noise-db=0,3"}, "takes one value", 2),
        ({"max_frames": "1,000"}, "nothing between its thousands$", 0),
        ({"info_bits": "1,024"}, "nothing between its thousands$", 0),
        ({"target_ber": "0,1"}, "a point as its decimal mark", 0),
        ({"workers": [1, 2]}, "takes one value, got 1,2$", 0),
        ({"metrics": "mean"}, "unknown metrics 'mean': choose from", 0),
    ],
)
def test_a_sweep_is_advised_only_where_it_can_be_typed_and_runs(values, said, curves):
    with pytest.raises(InputError, match=said) as refusal:
        Experiment(**values)
    advised = shlex.split(str(refusal.value).partition("--sweep")[2])[:1]
    assert len(Experiment(demapper="ep", sweep=advised).curves if advised else ()) == curves


@pytest.mark.parametrize("name", ["", "experiment.json", "counts.jsonl", "results.csv", "ber.png"])
def test_a_result_folder_and_its_files_are_called_what_they_are(name, tmp_path):
    for each in ("experiment.json", "counts.jsonl", "results.csv", "ber.png"):
        (tmp_path / each).write_bytes(b"{")
    with pytest.raises(InputError, match="a result folder, and no experiment file") as refusal:
        load_experiment(tmp_path / name)
    assert f"ncsim report {shlex.quote(str(tmp_path))}," in str(refusal.value)
    (tmp_path / "e.toml").write_text("bits = 4")
    assert load_experiment(tmp_path / "e.toml").bits == (4,)


def test_a_file_names_code_once_allowed(tmp_path):
    (tmp_path / "e.toml").write_text('demapper = "ncsim:EPDemapper"')
    assert (
        load_experiment(tmp_path / "e.toml", allow_import=True).curves[0].info.demapper == "ncsim:EPDemapper"
    )
    assert load_experiment(tmp_path / "e.toml", demapper="ep").curves[0].info.demapper == "ep"


def test_files_are_found_beside_the_experiment_and_give_the_sizes(tmp_path):
    np.save(tmp_path / "base.npy", ncsim.cube_split(3, 4).points[0])
    np.save(tmp_path / "xi.npy", ncsim.local_scattering(5, [0, 1]))
    (tmp_path / "e.toml").write_text(
        'constellation = "base.npy"\ncorrelation = "xi.npy"\nusers = 2\ngains = 2'
    )
    job = load_experiment(tmp_path / "e.toml").curves[0].job
    assert job.constellation == ncsim.precoded(ncsim.cube_split(3, 4), 2)
    np.testing.assert_allclose(job.correlations[0], ncsim.local_scattering(5, [0, 1], gains=2))
    for change, message in (
        ({"bits": 8}, "16 points"),
        ({"coherence_time": 6}, "3 dim"),
        ({"antennas": 4}, "5 ant"),
    ):
        with pytest.raises(InputError, match=message):
            load_experiment(tmp_path / "e.toml", **change)


def test_the_extrinsic_scale_names_its_curves_and_leaves_the_default_key_alone():
    infos = [curve.info for curve in Experiment(demapper="ep", sweep="extrinsic-scale=1,0.8").curves]
    assert infos[0].key == Experiment(demapper="ep").curves[0].info.key != infos[1].key
    assert curve_labels(infos) == ["EP, extrinsic scale=1", "EP, extrinsic scale=0.8"]


def test_bit_gmi_needs_bits_on_every_curve_and_a_search_for_the_ber_on_any(tmp_path):
    ncsim.Constellation(ncsim.cube_split(4, 4).points[:, :12]).save(twelve := str(tmp_path / "twelve.npz"))
    shared = {"demapper": "ep", "code": "none"}
    mixed = shared | {"sweep": {"constellation": [twelve, "cube-split"]}}
    assert len(Experiment(find="ber=0.1", **mixed).curves) == 2
    with pytest.raises(InputError, match="bit-gmi needs bits"):
        Experiment(metrics="bit-gmi", **mixed)
    with pytest.raises(InputError, match="ber needs bits"):
        Experiment(find="ber=0.1", constellation=twelve, **shared)
