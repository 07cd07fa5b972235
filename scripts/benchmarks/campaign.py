"""What a campaign costs beyond its link: time, memory, and the pace of one coordinator."""

import statistics
import tempfile
import time
from typing import Any

import numpy as np
import psutil

from ncsim import campaign
from ncsim.campaign.describing.curves import Job
from ncsim.campaign.running.schedule import Outcome, Unit
from ncsim.campaign.running.simulator import build_link
from scripts.benchmarks.measuring import table
from scripts.benchmarks.trees import Tree

SNR_DB = 1.0


def _one_point(frames: int, **settings: Any) -> campaign.Experiment:
    return campaign.Experiment(demapper="ep", snr=SNR_DB, max_frames=frames, target_errors=0, **settings)


def _run_on_disk(experiment: campaign.Experiment, **options: Any) -> float:
    """Return the seconds until the last count is stored; the plots that follow are a fixed cost."""
    last = start = time.perf_counter()

    def progress(event: Any) -> None:
        nonlocal last
        last = time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        campaign.run(experiment, folder, progress=progress, **options)
    return last - start


def runner_over_bare_loop(frames: int, repeats: int, **settings: Any) -> float:
    """Return the median ratio of the runner's time to that of ``sim_ber`` alone, in equal batches."""
    experiment = _one_point(frames, **settings)
    job = experiment.curves[0].job
    link = build_link(job)
    from sionna.phy.utils import sim_ber

    def bare(batches: int) -> float:
        start = time.perf_counter()
        sim_ber(link, [link.snr_to_ebno(SNR_DB)], job.batch_size, batches, early_stop=False, verbose=False)
        return time.perf_counter() - start

    bare(1)
    campaign.run(_one_point(job.batch_size, **settings))
    return statistics.median(
        _run_on_disk(experiment) / bare(frames // job.batch_size) for _ in range(repeats)
    )


def memory_over_a_long_run(usual_frames: int, **settings: Any) -> tuple[float, float]:
    """Return the resident MiB at the end of a usual run, and at the end of one ten times as long."""
    used: list[float] = []
    ends = []
    for frames in (usual_frames, 10 * usual_frames):
        experiment = _one_point(frames, **settings)
        campaign.run(
            experiment, progress=lambda event: used.append(psutil.Process().memory_info().rss / 2**20)
        )
        ends.append(used[-1])
    return ends[0], ends[1]


def no_work(job: Job, unit: Unit) -> Outcome:
    """Return error-free frames at once, so that only the coordinator's own work is timed."""
    names = ("bit_errors", "packet_errors", "symbol_errors")
    return Outcome(unit, {name: np.zeros(unit.frames, int) for name in names}, 1.0)


def units_a_second(units: int, client: Any = None) -> float:
    """Return the units a second that one coordinator plans, sends, counts and stores."""
    batch_size = _one_point(1).curves[0].job.batch_size
    options = {"client": client, "simulate": no_work, "unit_seconds": 0}
    _run_on_disk(_one_point(8 * batch_size), **options)
    return units / _run_on_disk(_one_point(units * batch_size), **options)


def run(quick: bool, trees: list[Tree]) -> str:
    """Return the measurements as a Markdown table."""
    from ncsim.campaign.running import cluster

    coded, uncoded, repeats, units = (16, 64, 1, 200) if quick else (96, 384, 3, 2000)
    usual = 16 if quick else 64
    rows = {
        "Time over a bare `sim_ber` loop, coded EP": f"{runner_over_bare_loop(coded, repeats):.3f}",
        "The same, uncoded": f"{runner_over_bare_loop(uncoded, repeats, code='none'):.3f}",
        f"Memory after {usual} coded frames, and after {10 * usual} more": "{:.0f} MiB, {:.0f} MiB".format(
            *memory_over_a_long_run(usual)
        ),
        "Work units a second, in one process": f"{units_a_second(units):.0f}",
    }
    with cluster.start(2) as client:
        rows["Work units a second, through Dask with two local workers"] = (
            f"{units_a_second(units, client):.0f}"
        )
    return table(["Campaign", "Measured"], rows.items())
