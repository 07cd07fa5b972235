"""Stopping, resuming and reproducibility, on the stand-in simulator."""

import random
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncsim.campaign import Store, load_results, run
from ncsim.campaign.running.schedule import Schedule, Unit
from tests.campaign.stand_in import Recorder, counts, experiment, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_a_point_stops_at_the_very_frame_that_meets_its_budget():
    asked = experiment(target_ber=0)
    table = run(asked, simulate=simulate).to_dataframe()
    assert len(table) == 10
    for curve in asked.curves:
        for row in table[table.curve == curve.info.key].itertuples():
            samples = simulate(curve.job, Unit("", row.snr_db, 0, 500)).samples
            frames = next((n for n in range(1, 500) if samples["packet_errors"][:n].sum() >= 40), 500)
            assert (row.frames, row.bits, row.packets) == (frames, 3024 * frames, 3 * frames)
            assert row.symbols == 3 * 759 * frames
            for name, values in samples.items():
                assert getattr(row, name) == values[:frames].sum()


def test_a_curve_stops_under_its_target_and_never_lists_a_point_it_skipped():
    ber = run(experiment(demapper="ep", target_ber=1e-3), simulate=simulate).to_dataframe().ber
    assert ber.iloc[-1] < 1e-3 <= ber.iloc[:-1].min()
    errors = run(experiment(demapper="ep", snr="0:2:30"), simulate=simulate).to_dataframe().bit_errors
    assert errors.iloc[-1] == 0 < errors.iloc[:-1].min()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.integers(1, 12),
    st.floats(0, 0.3),
    st.integers(0, 99),
    st.sampled_from([1, 3]),
    st.sampled_from([0, 1e-3]),
)
@pytest.mark.parametrize("reuse", [1, 20, "auto"])
def test_counts_do_not_depend_on_slots_unit_size_order_or_restarts(
    reuse, slots, seconds, seed, draws, target_ber
):
    asked = experiment(fading="correlated", draws=draws, target_ber=target_ber, reuse=reuse)
    rng = random.Random(seed)
    expected, store = Store(), Store()
    run(asked, expected, simulate=simulate)
    schedule, under_way = Schedule(asked.curves, store, seconds), []
    while not schedule.finished:
        while len(under_way) < slots and (unit := schedule.next_unit(slots)):
            under_way.append(unit)
        unit = under_way.pop(rng.randrange(len(under_way)))
        curve = schedule.curves[unit.key]
        curve.accept(simulate(curve.curve.job, unit))
        if rng.random() < 0.05:
            schedule, under_way = Schedule(asked.curves, store, seconds), []
    assert store.tallies == expected.tallies
    assert all(tally.frames % draws == 0 for points in store.tallies.values() for tally in points.values())


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"max_frames": 900, "target_errors": 70},
        {"snr": "0,1,2,4"},
        {"demapper": "ep,mmse-sia,pocis"},
        {"sweep": {"antennas": [4, 8]}},
    ],
)
def test_a_second_run_adds_only_what_is_missing(tmp_path, more):
    first = run(experiment(snr="0,2,4"), tmp_path, simulate=simulate).to_dataframe()
    asked, recorder = experiment(**{"snr": "0,2,4"} | more), Recorder()
    second = run(asked, tmp_path, simulate=recorder)
    assert counts(second) == counts(run(asked, simulate=simulate)) == counts(load_results(tmp_path))
    assert bool(recorder.units) == bool(more)
    if "sweep" in more:
        assert sum(start == 0 for _, _, start, _ in recorder.units) == len(first)
    else:
        done = {(row.demapper, row.snr_db): row.frames for row in first.itertuples()}
        assert all(start >= done.get((name, snr), 0) for name, snr, start, _ in recorder.units)


def test_a_background_run_reports_stops_and_goes_on():
    store, stop, events, results = Store(), threading.Event(), [], []

    def progress(event):
        events.append((event.tally.frames, event.results()))
        if len(events) == 5:
            stop.set()

    def work():
        results.append(run(experiment(), store, progress=progress, stop=stop, simulate=simulate))

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert len(events) == 5
    assert not results[0].complete
    assert events[0][1].to_dataframe().frames.tolist() == [events[0][0]]
    finished = run(experiment(), store, simulate=simulate)
    assert finished.complete
    assert counts(finished) == counts(run(experiment(), simulate=simulate))


def test_keyboard_interrupt_leaves_the_table_and_plot(tmp_path):
    def interrupt(event):
        if event.point_done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(experiment(), tmp_path, progress=interrupt, simulate=simulate)
    assert len((tmp_path / "results.csv").read_text().splitlines()) > 1
    assert (tmp_path / "ber.png").exists()


def test_memory_and_the_journal_do_not_grow_with_the_run(tmp_path):
    used, sizes = [], []

    def note(event):
        if event.tally.frames % 4000 == 0:
            used.append(tracemalloc.get_traced_memory()[0])
            sizes.append((tmp_path / "counts.jsonl").read_bytes().count(b"\n"))
        if event.curve_done:
            tracemalloc.stop()

    asked = experiment(demapper="ep", snr=0, target_errors=0, max_frames=24000)
    tracemalloc.start()
    run(asked, tmp_path, progress=note, unit_seconds=0, simulate=simulate)
    # Keeping three numbers a frame would add 480 kB.
    assert np.ptp(used) < 150_000
    assert max(sizes) < 1100
