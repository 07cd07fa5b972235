"""The Jupyter explorer, driven through its widgets."""

import functools
import json
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io

import ncsim
from ncsim import campaign
from ncsim.campaign.reporting import plots
from ncsim.campaign.reporting.tally import Tally
from ncsim.campaign.running.simulator import simulate_unit
from ncsim.explorer import Explorer, status
from ncsim.explorer.controls import Controls
from ncsim.support import notices
from tests import custom, systems
from tests.campaign.test_instances import trained


@pytest.fixture
def pictures(monkeypatch):
    """Let a picture be its axes' names and its lines, since rendering takes longer than these runs."""

    def render(ax, kind):
        lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
        return json.dumps({"x": ax.get_xlabel(), "y": ax.get_ylabel()} | lines).encode()

    monkeypatch.setattr(plots, "render", render)


def shown(explorer):
    return json.loads(bytes(explorer.picture.value))


@pytest.fixture
def explorer(monkeypatch, pictures):
    """An explorer that records each frame it simulates, and presses Stop after as many units as are allowed."""
    explorer = Explorer(
        ["mmse-sia", "pocis"], bits=4, code="none", snr="0,4,8", max_frames=20, target_errors=0
    )
    explorer.frames, explorer.allowed = [], 100

    def recording(job, unit):
        explorer.allowed -= 1
        if explorer.allowed == -1:
            explorer.stop_button.click()
        outcome = simulate_unit(job, unit)
        explorer.frames += [(unit.key, unit.snr_db, unit.first_frame + i) for i in range(unit.frames)]
        return outcome

    monkeypatch.setattr(campaign, "run", functools.partial(campaign.run, simulate=recording))
    return explorer


def run(explorer):
    explorer.run_button.click()
    return explorer.wait().to_dataframe()


def test_stopping_going_on_and_going_back_compute_nothing_twice(explorer):
    empty, explorer.allowed = bytes(explorer.picture.value), 1
    assert len(run(explorer)) == 1
    assert "Stopped" in explorer.status.value
    assert bytes(explorer.picture.value) != empty
    first = run(explorer)
    assert list(first["frames"]) == [20] * 3

    explorer.controls["antennas"].value = 3
    assert explorer.results.to_dataframe().equals(first)
    both = run(explorer)
    assert list(both.label) == ["MMSE-SIA, N=4"] * 3 + ["MMSE-SIA, N=3"] * 3
    assert all(both.bit_errors[3:].values > first.bit_errors)
    explorer.clear_button.click()
    explorer.controls["antennas"].value = 4
    assert list(shown(explorer)) == ["x", "y"]
    assert run(explorer).equals(first)

    explorer.choices[1].value, explorer.controls["max_frames"].value = True, 100
    assert list(run(explorer)["frames"]) == [100] * 6
    assert len(explorer.frames) == len(set(explorer.frames)) == 660


def test_a_bad_choice_is_explained(explorer):
    explorer.choices[1].value, explorer.controls["antennas"].value = True, 2
    assert run(explorer).empty
    assert "POCIS needs at least as many antennas" in explorer.status.value
    assert not explorer.run_button.disabled


def test_the_status_line_says_what_is_being_compiled(explorer, monkeypatch):
    said, run_campaign = [], campaign.run

    def compile_and_run(*arguments, **keywords):
        notices.announce("Compiling a kernel")
        said.append(explorer.status.value)
        return run_campaign(*arguments, **keywords)

    monkeypatch.setattr(campaign, "run", compile_and_run)
    run(explorer)
    assert "Compiling a kernel" in said[0]


@pytest.mark.filterwarnings("ignore:above an SNR")
def test_the_channel_its_speed_the_constellation_and_the_snrs_reach_the_curves(explorer):
    controls = explorer.controls
    assert controls["speed_kmh"].disabled
    controls["channel"].value = "cdl-d"
    assert controls["fading"].disabled
    controls["channel"].value, controls["speed_kmh"].value = "tdl-c", 250
    controls["bits"].value, controls["constellation"].value = 6, "pilot"
    controls["snr"].value, controls["metric"].value = "1:15:16", "bit-gmi"
    assert not any(control.disabled for control in controls.values())
    rows = run(explorer)
    assert rows[["channel", "constellation", "snr_db"]].values.tolist() == [
        ["tdl-c(speed_kmh=250)", "pilot", snr_db] for snr_db in (1, 16)
    ]
    assert rows["bit_gmi"].is_monotonic_increasing
    assert "Done. Note: above an SNR of" in explorer.status.value
    controls["snr"].value = "3:1:0"
    assert "never reaches its end" in explorer.status.value


def test_another_metric_loses_no_curve_and_is_measured_for_all(explorer):
    run(explorer)
    explorer.controls["coherence_time"].value = 7
    first, labels = run(explorer), ["MMSE-SIA, T=6", "MMSE-SIA, T=7"]
    for metric in ("ser", "goodput"):
        explorer.controls["metric"].value = metric
        assert [y for label in labels for _, y in shown(explorer)[label]] == list(first[metric])

    explorer.controls["metric"].value = "gmi"
    assert "for 2 kept curves" in explorer.status.value
    rates = run(explorer)
    assert [y for label in labels for _, y in shown(explorer)[label]] == list(rates.gmi)
    explorer.controls["metric"].value = "ber"
    assert explorer.results.to_dataframe().equals(first)


def test_the_axis_may_be_ebno_for_kept_curves_and_for_new_points(explorer):
    run(explorer)
    explorer.controls["axis"].value, explorer.controls["ebno"].value = "ebno", "3"
    assert explorer.controls["snr"].layout.display == "none"
    run(explorer)
    offset = 10 * np.log10(6 / 4)
    assert [x for x, _ in shown(explorer)["MMSE-SIA"]] == pytest.approx(
        [offset, 3, 4 + offset, 8 + offset], abs=1e-5
    )


def test_the_button_saves_the_figure_on_show_and_overwrites_nothing(explorer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    explorer.save_button.click()
    assert "no curve to save" in explorer.status.value
    rows = run(explorer)
    for number, metric in enumerate(("ser", "ber"), 1):
        explorer.controls["metric"].value = metric
        explorer.save_button.click()
        folder = tmp_path / "results" / f"figure-{number}"
        assert folder.name in explorer.status.value
        assert {path.suffix for path in folder.glob(f"{metric}.*")} == {
            ".png",
            ".pdf",
            ".svg",
            ".tex",
            ".mat",
        }
        assert list(scipy.io.loadmat(folder / f"{metric}.mat")["curves"][0, 0]["y"][:, 0]) == list(
            rows[metric]
        )
        assert list(pd.read_csv(folder / "results.csv").bit_errors) == list(rows.bit_errors)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("settings", [{}, {"antennas": 256}, {"users": 1, "antennas": 1, "gains": 100}])
def test_it_opens_on_a_coded_link_whose_snrs_hold_the_waterfall(settings):
    rows = run(Explorer(["mmse-sia"], max_frames=2, **settings))
    assert {*rows.code, *rows.decoder} == {"turbo", "compiled"}
    assert (rows.bler.iloc[0], rows.bler.iloc[-1]) == (1, 0)


@pytest.mark.usefixtures("no_pictures")
def test_a_folder_keeps_the_curves_of_a_run(tmp_path):
    controls = Explorer(["ep"], out=tmp_path, snr=0).controls
    (curve,) = controls.experiment(controls.choice(["ep"])).curves
    assert curve.info.key == campaign.Experiment(demapper="ep", bits=6).curves[0].info.key


@pytest.mark.usefixtures("no_pictures")
def test_it_opens_uncoded_where_a_code_cannot_serve():
    assert Explorer(["exact(joint=true)"], bits=3).controls["code"].value == "none"
    assert Explorer(bits=(3, 3, 4)).controls["code"].value == "none"


@pytest.mark.usefixtures("no_pictures")
def test_counts_in_a_folder_outlast_the_explorer(tmp_path):
    settings = {
        "bits": 4,
        "code": "none",
        "ebno": [2, 4],
        "max_frames": 20,
        "channel": "tdl-a(speed_kmh=77, tile=[2,3])",
    }
    first = run(Explorer(["mmse-sia"], out=tmp_path, **settings))
    later = Explorer(["mmse-sia"], out=tmp_path, **settings)
    assert later.controls["speed_kmh"].value == 77
    assert list(first["ebno_db"]) == [2, 4]
    assert later.results.to_dataframe().equals(first)
    (folder,) = tmp_path.iterdir()
    assert set(campaign.load_results(folder).to_dataframe()["channel"]) == {"tdl-a(speed_kmh=77, tile=[2,3])"}


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("in_folder", [False, True])
def test_an_instance_sets_the_controls_and_its_curve_alone_starts_anew_after_training(in_folder, tmp_path):
    system = systems.System(systems.random_constellation((8, 8), 4, 0), ncsim.local_scattering(3, [0.1, 1.0]))
    demapper = trained(0, system)
    explorer = Explorer(
        ["mmse-sia", demapper], out=tmp_path if in_folder else None, code="none", snr=0, max_frames=20
    )
    assert [explorer.controls[name].value for name in ("users", "antennas", "bits")] == [2, 3, 3]
    assert explorer.controls["fading"].disabled
    explorer.choices[1].value = True
    first = run(explorer)
    assert list(first.label) == ["MMSE-SIA", "Scaled"]

    demapper.set_weights([np.arange(8)])
    explorer.controls["metric"].value = "ser"
    assert explorer.results.to_dataframe().equals(first[:1])
    second = run(explorer)
    assert second.seconds[0] == first.seconds[0]
    assert second.ber[1] > first.ber[1]
    explorer.controls["antennas"].value = 4
    assert "is for 3 antennas" in explorer.status.value


@pytest.mark.usefixtures("no_pictures")
def test_a_channel_and_a_code_may_be_instances():
    channel, code = custom.Rice(ncsim.uncorrelated(2, 3)), custom.Repetition(30)
    rows = run(Explorer(["mmse-sia"], channel=channel, code=code, bits=3, snr=0, max_frames=20))
    assert rows[["users", "antennas", "info_bits", "channel"]].values.tolist() == [
        [2, 3, 30, "tests.custom:Rice"]
    ]


@pytest.mark.usefixtures("no_pictures")
def test_tracking_is_offered_and_runs_on_superimposed_points():
    explorer = Explorer(users=2, antennas=2, coherence_time=3, bits=2, code="none", snr="5", max_frames=2)
    explorer.controls["channel"].value, explorer.controls["constellation"].value = "tdl-c", "superimposed"
    for box in explorer.choices:
        box.value = box.description == "EP-track"
    assert run(explorer)[["demapper", "constellation"]].values.tolist() == [["ep-track", "superimposed"]]


def test_limits_are_drawn_beside_packet_errors_or_a_note_says_why_not(pictures, monkeypatch):
    monkeypatch.setattr(ncsim.limits, "_SAMPLES", 256)

    def ones(frames):
        return np.mean(frames.b, axis=2)

    small = {
        "users": 1,
        "coherence_time": 2,
        "antennas": 1,
        "bits": 2,
        "snr": 4,
        "max_frames": 2,
        "code": "none",
    }
    explorer = Explorer(["mmse-sia"], **small, limits=True, metrics=ones, metric="ones")
    explorer.controls["metric"].value = "ber"
    run(explorer)
    assert "no place beside the BER" in explorer.note.value
    explorer.controls["metric"].value = "bler"
    assert (sum("Converse" in label for label in shown(explorer)), explorer.note.value) == (1, "")
    explorer.controls["find"].value = "0.5"
    assert "Converse" in explorer.tables.value
    explorer.controls["limits"].value = False
    assert "Converse" not in explorer.tables.value
    assert not any("Converse" in label for label in shown(explorer))
    explorer.controls["metric"].value = "ones"
    assert shown(explorer)["MMSE-SIA"] == [[4, pytest.approx(0.5, abs=0.1)]]


def test_few_of_many_users_may_be_active_and_their_false_alarms_are_drawn(pictures):
    explorer = Explorer(["mmse-sia"], constellation="pilot", info_bits=40, snr="-3,0", max_frames=4)
    explorer.controls["users"].value = 256
    assert "choose a Block T" in explorer.status.value
    chosen = {"coherence_time": 8, "precoder_type": "random", "active": 2, "users": 32, "crc": 11}
    for name, value in (chosen | {"metric": "activity_false_alarm"}).items():
        explorer.controls[name].value = value
    assert explorer.status.value.endswith("Press Run.</span>")
    rows = run(explorer)
    assert rows.loc[0, ["packets", "bits", "silent_users"]].tolist() == [8, 8 * 29, 4 * 30]
    assert shown(explorer)["y"] == "Share of silent users found"


def test_a_removed_curve_is_not_measured_again_and_run_brings_it_back_at_once(explorer):
    explorer.choices[1].value = True
    first = run(explorer)
    explorer.remove("POCIS")
    with pytest.raises(ncsim.InputError, match="the labels are MMSE-SIA"):
        explorer.remove("POCIS")
    explorer.choices[1].value, explorer.controls["antennas"].value = False, 3
    explorer.controls["metric"].value, before = "gmi", len(explorer.frames)
    assert set(run(explorer).label) == {"MMSE-SIA, N=4", "MMSE-SIA, N=3"}
    assert len(explorer.frames) == before + 120

    explorer.clear()
    explorer.choices[1].value, explorer.controls["antennas"].value = True, 4
    explorer.controls["metric"].value = "ber"
    assert not explorer.results.curves
    assert list(run(explorer).bit_errors) == list(first.bit_errors)
    assert len(explorer.frames) == before + 120


@pytest.mark.usefixtures("pictures")
def test_a_removed_curve_of_a_sweep_stays_away_when_a_metric_gives_it_more_points():
    explorer = Explorer(
        ["mmse-sia"], sweep={"seed": [0, 1]}, users=1, bits=2, code="none", snr="30,40", max_frames=2
    )
    assert len(run(explorer)) == 2
    assert "MMSE-SIA, seed=1 ends at an SNR of 30 dB" in explorer.status.value
    explorer.remove("MMSE-SIA, seed=0")
    explorer.controls["antennas"].value, explorer.controls["metric"].value = 3, "gmi"
    assert set(map(tuple, run(explorer)[["antennas", "seed"]].values)) == {(4, 1), (3, 0), (3, 1)}


def test_progress_counts_the_frames_points_and_curves_that_are_left(explorer):
    said = []
    explorer.status.observe(lambda change: said.append(change.new), "value")
    explorer.choices[1].value = True
    run(explorer)
    progress = [text for text in said if "frames" in text]
    assert "MMSE-SIA at an SNR of 0 dB: 20 of at most 20 frames. Up to 2 more points" in progress[0]
    assert [re.search(r"(\d) curves? left", text)[1] for text in progress] == list("222210")


def test_the_time_to_go_follows_from_the_errors_so_far():
    experiment = campaign.Experiment(demapper="ep", ebno=3, max_frames=10**6, target_errors=100)
    (curve,) = experiment.curves
    tally = Tally().add({"packet_errors": np.tile([1, 0], 10)}, seconds=20)
    event = campaign.Progress(curve, curve.budget.snr_db[0], tally, False, False, None, 1)
    assert "Eb/N0 of 3 dB: 20 of at most 1000000 frames, and roughly 3 minutes" in status.progress(event)


@pytest.mark.usefixtures("pictures")
def test_a_curve_that_ends_under_its_target_says_so():
    explorer = Explorer(["mmse-sia"], bits=4, code="none", snr="0,4", max_frames=2, target_ber=0.5)
    run(explorer)
    assert "ends at an SNR of 0 dB, where it is under the target" in explorer.status.value
    explorer.controls["metric"].value = "false_alarm"
    assert "false alarm is not counted for 1 kept curve" in explorer.status.value


@pytest.mark.usefixtures("pictures")
def test_a_level_makes_run_search_as_a_campaign_does_and_the_crossing_is_shown_and_saved(tmp_path):
    settings = {"bits": 4, "code": "none", "find": {"ser": 0.1}, "within": 0.5}
    explorer = Explorer(["mmse-sia"], **settings)
    assert explorer.controls["max_frames"].disabled
    alone = campaign.run(campaign.Experiment(demapper="mmse-sia", **settings))
    assert list(run(explorer).symbol_errors) == list(alone.to_dataframe().symbol_errors)
    crossing = alone.crossings(0.1, "ser").snr_db[0]
    assert f"<td>{crossing:.2f}</td>" in explorer.tables.value
    assert pd.read_csv(explorer.save(tmp_path) / "ser_crossings.csv").snr_db[0] == pytest.approx(crossing)

    explorer.controls["find"].value = "2"
    assert "must lie between 0 and 1" in explorer.status.value
    explorer.controls["find"].value = ""
    assert (explorer.tables.value, "Press Run" in explorer.status.value) == ("", True)


@pytest.mark.usefixtures("pictures")
def test_further_settings_are_folded_until_one_is_set_and_reach_the_curves():
    demapper = trained(
        0, systems.System(systems.random_constellation((8, 8), 4, 0), ncsim.uncorrelated(2, 3))
    )
    for offered, settings in [
        (demapper, {"passes": 2, "decoder": "compiled"}),
        ("ep", {"reuse": "auto"}),
        ("ep", {"shadowing_db": 4, "frame_gains": "known"}),
    ]:
        controls = Controls(dict(settings), [offered])
        (curve,) = controls.experiment(controls.choice([offered])).curves
        assert controls.rows()[1].selected_index == 0
        assert {name: curve.info.scenario[name] for name in settings} == settings
    assert Controls({}, ["ep"]).rows()[1].selected_index is None
