"""The Jupyter explorer, driven through its widgets."""

import functools

import pytest

from ncsim import campaign, notices
from ncsim.campaign.running.simulator import simulate_unit
from ncsim.explorer import Explorer


@pytest.fixture
def explorer(monkeypatch):
    """An explorer that records each frame it simulates, and presses Stop after as many units as are allowed."""
    explorer = Explorer(["mmse-sia", "pocis"], bits=4, snr="0,4,8", max_frames=20, target_errors=0)
    explorer.frames, explorer.allowed = [], 100

    def recording(job, unit):
        explorer.frames += [(unit.key, unit.snr_db, unit.first_frame + i) for i in range(unit.frames)]
        explorer.allowed -= 1
        if not explorer.allowed:
            explorer.stop_button.click()
        return simulate_unit(job, unit)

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
    assert explorer.results.to_dataframe().empty
    assert all(run(explorer)["bit_errors"] > first["bit_errors"])
    explorer.controls["antennas"].value = 4
    assert explorer.results.to_dataframe().equals(first)

    explorer.choices[1].value, explorer.controls["max_frames"].value = True, 100
    assert list(run(explorer)["frames"]) == [100] * 6
    assert len(explorer.frames) == len(set(explorer.frames)) == 660


def test_a_bad_choice_is_explained(explorer):
    explorer.choices[1].value, explorer.controls["antennas"].value = True, 2
    assert run(explorer).empty
    assert "POCIS needs at least as many antennas" in explorer.status.value
    assert not explorer.run_button.disabled


def test_the_status_line_says_what_is_being_compiled(explorer, monkeypatch):
    shown, run_campaign = [], campaign.run

    def compile_and_run(*arguments, **keywords):
        notices.announce("Compiling a kernel")
        shown.append(explorer.status.value)
        return run_campaign(*arguments, **keywords)

    monkeypatch.setattr(campaign, "run", compile_and_run)
    run(explorer)
    assert "Compiling a kernel" in shown[0]
