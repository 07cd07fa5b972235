"""A batch of frames as the metrics' samples need it: in NumPy, and with what only the curve's link knows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ncsim import metrics
from ncsim.campaign.describing.curves import Job
from ncsim.campaign.describing.links import build_demapper
from ncsim.campaign.reporting import ideal
from ncsim.campaign.reporting.tally import BY_USER, WEIGHTED, Samples
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.metrics import METRICS, column_of, entry_of, needs_posteriors, stored_as
from ncsim.constellations.constellation import Constellation
from ncsim.demappers import calling
from ncsim.demappers.base import Demapper
from ncsim.link.chain import Frames, Link
from ncsim.link.sending import as_blocks
from ncsim.support import InputError
from ncsim.support.overrides import overrides


class Meter:
    """Measures the frames of one link, with those of the curve's metrics that it can serve."""

    def __init__(self, job: Job, link: Link) -> None:
        self.job, self.link, asked = job, link, job.info.scenario["metrics"]
        soft = job.receiver.is_soft and calling.gives_soft_output(link.demapper)
        has = {"soft": soft, "posteriors": soft, "exact": job.receiver.is_exact}
        has |= {"bits": job.constellation.has_labels, "code": link.code is not None}
        has |= {"traffic": link.traffic is not None, "verdicts": link.judges_packets}
        columns = [*(column for column, each in METRICS.items() if each.among), *map(column_of, asked)]
        self._metrics = {name: entry_of(name) for name in columns if all(map(has.get, entry_of(name).needs))}
        self.posteriors = soft and needs_posteriors(asked)

    def samples(self, frames: Frames, snr_db: float) -> Samples:
        """Return each frame's errors, in all and by user, and its other metrics."""
        batch, found = Batch(self, frames, snr_db), Samples()
        among = {"sent": batch.sent, "silent": ~batch.sent} if self.link.judges_packets else {}
        for name, users in among.items():
            found |= {name: users.sum(axis=1), BY_USER + name: users}
        for column, each in self._metrics.items():
            values, name = each.samples(batch), stored_as(column)  # type: ignore[misc]
            if not np.isfinite(values).all():
                raise InputError(f"{self.job.receiver} gave NaN posteriors, so its {column} is undefined")
            if each.among:
                found |= {name: values.sum(axis=1), BY_USER + name: values}
                found |= {WEIGHTED + name: found[name] * found[each.among]} if among else {}
            elif each.estimate == "mean" and values.ndim == 2:
                found |= {name: values.mean(axis=1), BY_USER + name: values}
            else:
                found[BY_USER * each.by_user + name] = values
        return found

    @cached_property
    def exact(self) -> Demapper:
        """Exact detection, which is told the truth, whatever the receiver assumes."""
        return build_demapper(self.job, self.link.channel.correlation, DemapperSpec("exact"), symbols=True)

    @cached_property
    def shortened(self) -> list[Demapper]:
        """The receiver, stopped after each of its iterations but the last."""
        receiver, demapper, stages = self.job.receiver, self.link.demapper, []
        told, model = np.asarray(demapper.correlation), getattr(demapper, "channel", None)
        for count in range(1, receiver.options.get("num_iter", 1) if receiver.instance is None else 1):
            options = {**receiver.options, "num_iter": count}
            if isinstance(options.get("damping"), list):
                options["damping"] = options["damping"][:count]
            stages.append(build_demapper(self.job, told, replace(receiver, options=options), True, model))
        return stages

    @cached_property
    def coded(self) -> np.ndarray:
        """``[blocks, B]``: True where a bit belongs to the codeword, and not to the padding."""
        interleaver: Any = self.link.interleaver
        return np.asarray(as_blocks(self.link, interleaver(np.ones((1, 1, interleaver.n)))))[0, :, 0] != 0

    @cached_property
    def independent(self) -> bool:
        """Whether all of a curve's blocks are independent draws of one law, after detection too."""
        apart = calling.is_blockwise(self.link.demapper) and not overrides(self.link, "simulate", "receive")
        return apart and self.job.info.independent_blocks and len(self.job.correlations) == 1


class Batch:
    """The signals of F frames. Unless it says otherwise, an array starts with ``[F, blocks, K]``."""

    def __init__(self, meter: Meter, frames: Frames, snr_db: float) -> None:
        self._meter, self._frames, self._snr_db = meter, frames, snr_db
        self.points: Constellation = meter.job.constellation
        self.indices: np.ndarray = _by_block(frames.indices)
        self.llr: np.ndarray = _by_block(frames.llr)
        self.posterior: np.ndarray = _by_block(frames.log_posterior)
        #: ``[F, K, ...]``: the wrong symbols, and the wrong bits if there are any.
        self.wrong_symbols = np.not_equal(frames.indices, frames.indices_hat)
        self.wrong = np.not_equal(frames.b, frames.b_hat) if self.points.has_labels else self.wrong_symbols
        if meter.link.judges_packets:
            if not hasattr(frames, "accepted"):
                raise InputError(
                    "the link's own simulate has lost the gains and the verdicts: use frames._replace"
                )
            #: ``[F, K]``: the users that sent, those that the first search found, and the accepted packets.
            self.sent, self.found = np.greater(frames.gains, 0), np.greater(frames.gains_hat, 0)
            self.accepted = np.asarray(frames.accepted)
            self.wrong = np.not_equal(frames.b, frames.as_counted()) & self.sent[..., None]
            self.wrong_symbols &= self.sent[..., None]

    @cached_property
    def bits(self) -> np.ndarray:
        """The labels of the points sent."""
        return self.points.labels[np.arange(self.points.num_users), self.indices]

    def rate(self, bits_a_block: np.ndarray) -> np.ndarray:
        """``[F, blocks, ...]`` to each frame's bits a channel use."""
        return bits_a_block.mean(axis=1) / self.points.coherence_time

    def joint_posterior(self) -> np.ndarray:
        """Return ``[F, blocks]``, the exact log probability of all that was sent."""
        return self._meter.exact.joint_log_posterior(self._frames.y, self._true_noise(), self.indices)

    def total_variations(self) -> np.ndarray:
        """Return ``[F, blocks, iterations]``."""
        frames, exact = self._frames, self._meter.exact(self._frames.y, self._true_noise())
        stages = [*(demapper(frames.y, frames.no) for demapper in self._meter.shortened), self.posterior]
        return np.stack([metrics.total_variation(stage, exact) for stage in stages], axis=-1)

    def bit_densities(self, user: slice) -> np.ndarray:
        """Return one user's ``[F, blocks, exponents]``, in bits. An LLR of 0 adds nothing, which leaves out padding."""
        llr = np.where(self._meter.coded[:, None], self.llr[:, :, user], 0)
        return metrics.bit_gmi_samples(llr, self.bits[:, :, user], s=ideal.EXPONENTS)

    def symbol_densities(self, user: slice) -> np.ndarray:
        """The same for the symbol posteriors."""
        return metrics.gmi_samples(self.posterior[:, :, user], self.indices[:, :, user], s=ideal.EXPONENTS)

    def ideal(self, densities_of: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return ``[F, K, ...]``, from which an ideal code's packet error rate follows."""
        nats = np.log(2) * np.stack([densities_of(slice(k, k + 1)) for k in range(self.points.num_users)], 1)
        summed = ideal.histograms if self._meter.independent else ideal.failures
        return summed(self._meter.job.info, nats) if np.isfinite(nats).all() else nats  # NaN is refused.

    def own(self, column: str) -> np.ndarray:
        """Return ``[F]`` or ``[F, K]``, or refuse what else the user's function gives."""
        spec, shape = self._meter.job.metrics[column], self.wrong.shape[:2]
        values, about = spec.values(self._frames), f"the metric {spec.label}"
        if values.shape not in (shape[:1], shape):
            raise InputError(
                f"{about} must return [F] or [F, K], here {list(shape[:1])} or {list(shape)}, got {list(values.shape)}"
            )
        if np.iscomplexobj(values) or not (np.abs(values := values.astype(float)) < 1e100).all():
            raise InputError(
                f"{about} must return real numbers under 1e100, but gave NaN, infinity or a complex one at an SNR of "
                f"{self._snr_db:g} dB. The frames before those stay counted"
            )
        return values

    def _true_noise(self) -> float:
        link = self._meter.link
        return link.framing.snr_to_no(self._snr_db) + link.channel.extra_noise(*self._frames.y.shape[1:3])


def _by_block(by_user: Any) -> Any:
    return None if by_user is None else np.asarray(by_user).swapaxes(1, 2)
