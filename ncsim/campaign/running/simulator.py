"""Simulate work units on ncsim's link. TensorFlow is loaded with the first unit."""

import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ncsim.campaign.describing.curves import Curve, Job
from ncsim.campaign.describing.links import build_link
from ncsim.campaign.reporting.tally import Samples, group_samples
from ncsim.campaign.running.schedule import INTERLEAVED_CURVES, AnyUnit, Outcome
from ncsim.catalog.costs import detection_seconds
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.reuse_rules import GROUP_FRAMES
from ncsim.catalog.traffic import check_access
from ncsim.kernels.recipes import compile_detectors
from ncsim.kernels.simd.background import in_background
from ncsim.link.reuse import count_group, warn_of_ties
from ncsim.support import notices, stopping

if TYPE_CHECKING:
    from ncsim.link.chain import Frames

# One unit at a time in a process: each one already uses all the cores that the process was given.
_lock = threading.Lock()
_simulators: OrderedDict[str, list["Simulator"]] = OrderedDict()
_MAX_CACHED_CURVES = 2 * INTERLEAVED_CURVES


def stream_of(snr_db: float, draw: int = 0) -> int:
    """Return the ``stream`` of ``Link.simulate`` that campaigns use at an SNR, whatever the demapper."""
    return (draw << 32) + round(snr_db * 1e6) + 2**31


def compile_while_loading(jobs: Sequence[Job]) -> None:
    """Let the core that the import of TensorFlow leaves idle compile these jobs' kernels."""
    names = {job.receiver.name for job in jobs if job.info.scenario["backend"] != "tensorflow"}
    if names and "tensorflow" not in sys.modules:
        in_background(compile_detectors, names, jobs[0].info.scenario["precision"])


def announce_wait(curve: Curve, workers: int) -> None:
    """Say how long the least unit of a curve will take to detect, if that is long. The workers share the cores."""
    job, scenario, frames = curve.job, curve.info.scenario, curve.least_frames
    traffic, points = job.info.traffic, job.constellation
    users = range(check_access(points, traffic, scenario.get("frame_gains", ""), 0, None))
    given = (
        points.of_users(users),
        job.correlations[0, : len(users)],
        frames * job.info.num_blocks * workers,
        scenario["backend"],
    )
    seconds = scenario["passes"] * detection_seconds(job.receiver, *given)
    if "tv" in scenario["metrics"] or ("rate" in scenario["metrics"] and job.receiver.is_exact):
        seconds += detection_seconds(DemapperSpec("exact"), *given)
    seconds *= 1 + (scenario["precision"] == "double")
    notices.expect(f"{job.info.demapper_label}: each result, of {frames} frame{'s' * (frames > 1)},", seconds)


def simulate_unit(job: Job, unit: AnyUnit) -> Outcome:
    """Simulate a unit. With D draws of the correlation, its frame f is frame ``f // D`` of draw ``f % D``."""
    with _lock:
        key = unit.key + job.run
        draws = _simulators.pop(key, None) or [Simulator(job, d) for d in range(len(job.correlations))]
        _simulators[key] = draws
        while len(_simulators) > _MAX_CACHED_CURVES:
            _simulators.popitem(last=False)
        start = time.perf_counter()
        first, frames = unit.first_frame // len(draws), unit.frames // len(draws)
        parts = [simulator.run(unit.snr_db, first, frames, unit.reuse) for simulator in draws]
        stopping.checkpoint()
        samples = {
            name: np.stack([part[name] for part in parts], axis=1).reshape(unit.frames, *values.shape[1:])
            for name, values in parts[0].items()
        }
        return Outcome(unit, samples, time.perf_counter() - start)


class Simulator:
    """One curve's link for one draw of the correlation, and what measures its frames."""

    def __init__(self, job: Job, draw: int) -> None:
        self._job, self._draw = job, draw
        self._link = build_link(job, draw)
        from ncsim.campaign.running.batch import Meter  # TensorFlow is loaded by now.

        if job.info.reuse != 1 and self._link.code is not None and not draw:
            warn_of_ties(self._link.code)
        self._meter = Meter(job, self._link)

    def run(self, snr_db: float, first_frame: int, frames: int, reuse: int = 1) -> Samples:
        """Return the samples of these frames, which Sionna's ``sim_ber`` simulates and counts, and of their deals."""
        from sionna.phy.utils import sim_ber

        size, batches, totals = self._job.batch_size, list[Samples](), [0, 0]
        stream, group, dealt = stream_of(snr_db, self._draw), list["Frames"](), list[np.ndarray]()

        def next_batch(batch_size: int, ebno_db: float) -> tuple[np.ndarray, np.ndarray]:
            stopping.checkpoint()
            done = len(batches) * size
            sent = self._link.simulate(
                min(size, frames - done),
                snr_db,
                first_frame=first_frame + done,
                stream=stream,
                posteriors=self._meter.posteriors,
            )
            pair = (
                (sent.b, sent.b_hat)
                if self._job.constellation.has_labels
                else (sent.indices, sent.indices_hat)
            )
            batches.append(self._meter.samples(sent, snr_db))
            pair = sent.sent_packets() if self._link.judges_packets else pair
            if self._job.info.reuse != 1:
                group.append(sent._replace(y=None, log_posterior=None))
            if len(group) * size == GROUP_FRAMES:
                dealt.append(
                    count_group(self._link, group, reuse, (first_frame + done) // GROUP_FRAMES, stream)
                )
                group.clear()
            return pair

        def note_totals(iteration: int, point: int, ebno_dbs: np.ndarray, *counts: np.ndarray) -> object:
            totals[:] = (int(np.sum(errors)) for errors in counts[:2])
            return sim_ber.CALLBACK_CONTINUE

        sim_ber(
            next_batch,
            [snr_db],
            size,
            -(-frames // size),
            early_stop=False,
            verbose=False,
            callback=note_totals,
        )
        samples = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        by_frame = [samples.get("bit_errors", samples["symbol_errors"]).sum(), samples["packet_errors"].sum()]
        if by_frame != totals:
            raise RuntimeError(f"the frames hold {by_frame} errors, but sim_ber counted {totals}")
        if self._job.info.witnesses and not self._draw:
            from ncsim.campaign.running.witness import confirm

            cause = "has changed during the run, and its last frames are not counted"
            confirm(self._job, self._link, cause, snr_db)
        return samples | (group_samples(np.stack(dealt), reuse) if dealt else {})
