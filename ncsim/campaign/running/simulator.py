"""Simulate work units on ncsim's link. TensorFlow is loaded with the first unit."""

import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ncsim import metrics
from ncsim.campaign.describing.curves import Curve, Job
from ncsim.campaign.describing.links import build_demapper, build_link
from ncsim.campaign.reporting.tally import BY_USER, Samples, group_samples
from ncsim.campaign.running.schedule import INTERLEAVED_CURVES, AnyUnit, Outcome
from ncsim.catalog.costs import detection_seconds
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.reuse_rules import GROUP_FRAMES
from ncsim.kernels.recipes import compile_detectors
from ncsim.kernels.simd.background import in_background
from ncsim.link.reuse import count_group, warn_of_ties
from ncsim.support import InputError, notices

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
    given = (
        job.constellation,
        job.correlations[0],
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
        from ncsim.demappers.calling import gives_soft_output  # TensorFlow is loaded by now.

        if job.info.reuse != 1 and self._link.code is not None and not draw:
            warn_of_ties(self._link.code)
        correlation = self._link.channel.correlation
        self._metrics = set(job.info.scenario["metrics"])
        if not (job.receiver.is_soft and gives_soft_output(self._link.demapper)):
            self._metrics &= {"rate"}
        if not job.receiver.is_exact:
            self._metrics -= {"rate"}
        if self._metrics & {"rate", "tv"}:
            self._exact = build_demapper(job, correlation, DemapperSpec("exact"), symbols=True)
        if "tv" in self._metrics:
            told, model = (
                np.asarray(self._link.demapper.correlation),
                getattr(self._link.demapper, "channel", None),
            )
            self._shortened = [
                build_demapper(job, told, short, True, model) for short in _shortened(job.receiver)
            ]

    def run(self, snr_db: float, first_frame: int, frames: int, reuse: int = 1) -> Samples:
        """Return the samples of these frames, which Sionna's ``sim_ber`` simulates and counts, and of their deals."""
        from sionna.phy.utils import sim_ber

        size, batches, totals = self._job.batch_size, list[Samples](), [0, 0]
        stream, group, dealt = stream_of(snr_db, self._draw), list["Frames"](), list[np.ndarray]()

        def next_batch(batch_size: int, ebno_db: float) -> tuple[np.ndarray, np.ndarray]:
            done = len(batches) * size
            sent = self._link.simulate(
                min(size, frames - done),
                snr_db,
                first_frame=first_frame + done,
                stream=stream,
                posteriors=bool(self._metrics & {"gmi", "tv"}),
            )
            pair = (
                (sent.b, sent.b_hat)
                if self._job.constellation.has_labels
                else (sent.indices, sent.indices_hat)
            )
            batches.append(self._measure(sent, snr_db))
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

    def _measure(self, sent: "Frames", snr_db: float) -> Samples:
        """Return each frame's errors, in all and by user, and its rates in bits a channel use."""
        constellation, indices = self._job.constellation, np.asarray(sent.indices)
        wrong = indices != np.asarray(sent.indices_hat)
        by_user = {"symbol_errors": wrong.sum(axis=2)}
        if constellation.has_labels:
            wrong = np.asarray(sent.b) != np.asarray(sent.b_hat)
            by_user["bit_errors"] = wrong.sum(axis=2)
        by_user["packet_errors"] = wrong.any(axis=2).astype(int)
        samples = {name: errors.sum(axis=1) for name, errors in by_user.items()}
        samples |= {BY_USER + name: errors for name, errors in by_user.items()}
        for name, values in self._by_block(sent, indices.swapaxes(1, 2), snr_db).items():
            if not np.isfinite(values).all():
                raise InputError(f"{self._job.receiver} gave NaN posteriors, so its {name} is undefined")
            samples[name] = values.mean(axis=1) / (1 if name == "tv" else constellation.coherence_time)
        return samples

    def _by_block(self, sent: "Frames", indices: np.ndarray, snr_db: float) -> Samples:
        constellation, values, link = self._job.constellation, {}, self._link
        if self._metrics & {
            "rate",
            "tv",
        }:  # Exact detection is told the truth, whatever the receiver assumes.
            no = link.framing.snr_to_no(snr_db) + link.channel.extra_noise(*sent.y.shape[1:3])
        if self._metrics & {"gmi", "tv"}:
            posterior = np.asarray(sent.log_posterior).swapaxes(1, 2)
        if "gmi" in self._metrics:
            values["gmi"] = metrics.gmi_samples(posterior, indices, constellation.sizes)
        if "bit-gmi" in self._metrics:
            bits = constellation.labels[np.arange(constellation.num_users), indices]
            llr = np.asarray(sent.llr).swapaxes(1, 2)
            values["bit_gmi"] = metrics.bit_gmi_samples(llr, bits, constellation.bit_mask)
        if "rate" in self._metrics:
            joint = self._exact.joint_log_posterior(sent.y, no, indices)
            values["rate"] = metrics.rate_samples(joint, constellation.sizes)
        if "tv" in self._metrics:
            exact = self._exact(sent.y, no)
            stages = [*(demapper(sent.y, sent.no) for demapper in self._shortened), posterior]
            values["tv"] = np.stack([metrics.total_variation(stage, exact) for stage in stages], axis=-1)
        return values


def _shortened(receiver: DemapperSpec) -> list[DemapperSpec]:
    """Return the receiver stopped after each of its iterations but the last."""
    stages = []
    for count in range(1, receiver.options.get("num_iter", 1) if receiver.instance is None else 1):
        options = {**receiver.options, "num_iter": count}
        if isinstance(options.get("damping"), list):
            options["damping"] = options["damping"][:count]
        stages.append(replace(receiver, options=options))
    return stages
