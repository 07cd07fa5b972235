"""A user's part is judged by what it does and by what it is: trials miss rare inputs, and a source hides what it loads.

Its *witness* is a summary of its outputs in a few trials, and its state. A stored curve resumes only if the part still
gives that witness.
"""

import functools
import time
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ncsim.campaign.describing.curves import Job, Witness
from ncsim.campaign.running.state import first_state_of, state_of
from ncsim.campaign.running.trials import LEVELS, Trial, trials_a_frame
from ncsim.channels.seeded import SeededChannel
from ncsim.link.chain import Link
from ncsim.support import InputError, notices

# Outputs are compared as their inverse hyperbolic sines: small ones absolutely, and large ones relatively.
_TOLERANCE = 1e-4
# Where a part amplifies rounding, as EPAK does, it may differ by a multiple of what nudged inputs do to it.
_NUDGES, _MARGIN = 12, 8
_SUMS = 16


class Examined:
    """The part of one kind in a curve's link, as it is now. Each trial is run once, so make one for each occasion."""

    def __init__(self, job: Job, kind: str, link: Link) -> None:
        self.job, self.kind, self.link, self.name = job, kind, link, job.own_parts[kind].label
        self._answer, self._spread = functools.cache(self._try), functools.cache(self._try_nudged)

    def witness(self, twin: Link, snrs: Collection[float], notes: list[str], least_frames: int) -> Witness:
        """Return its witness. ``twin`` was built in the same way, and should agree. ``notes`` gets what to warn of."""
        other, before = Examined(self.job, self.kind, twin), self._state()
        try:
            trials = sorted(snrs) if self.kind in ("demapper", "link") else LEVELS
            self._announce_wait(other, trials, least_frames)
            answers = {repr(snr): " ".join(f"{x:.6f}" for x in self._answer(snr)) for snr in trials}
            cause = "" if other.gives(answers) else "draws numbers of its own, or keeps a state"
        except InputError:
            raise
        except Exception as error:  # It may rest on something that only the whole link has.
            cause = f"fails on a trial input ({type(error).__name__})"
        after, again = self._state(), other._state()
        if after["weights"] != again["weights"]:
            notes.append(
                f"{self.name} was built from its class, so its weights are random and were never trained: give the "
                "trained instance, or a function that loads them"
            )
        elif cause:
            notes.append(
                f"{self.name} {cause}, so its counts may not repeat, and it is judged by its source, weights and "
                "attributes alone: after any other change, take a new folder"
            )
        steady = {key: value for key, value in after.items() if before.get(key) == value == again.get(key)}
        return Witness(answers={} if cause else answers, state=steady, version=2)

    def repeats(self, stored: Witness, now: Witness) -> bool:
        """Return whether the part, whose witness is ``now``, gives the stored one's answers, if there are any."""
        if not stored.answers or not now.answers:
            return stored.answers == now.answers
        return self.gives({snr: text for snr, text in stored.answers.items() if snr in now.answers})

    def edits(self, stored: Witness, now: Witness | None = None) -> list[str]:
        """Return the names in which its state differs from the stored one, but for those that ``now`` saw vary."""
        state = now.state if now and now.version == stored.version else self._state(stored.version)
        return [name for name, value in stored.state.items() if state.get(name, value) != value]

    def gives(self, answers: Mapping[str, str]) -> bool:
        """Return whether it gives these answers, within rounding."""
        for snr, text in answers.items():
            expected, found = np.array(text.split(), float), self._answer(float(snr))
            if found.shape != expected.shape:
                return False
            excess = np.abs(found - expected) - _TOLERANCE
            if (excess > 0).any() and (excess > _MARGIN * self._spread(float(snr))).any():
                return False
        return True

    def _announce_wait(self, other: "Examined", trials: Sequence[float], frames: int) -> None:
        """Say how long the trials and the first frames will take, if that is long. The first trial may compile."""
        self._answer(trials[0])
        start = time.perf_counter()
        other._answer(trials[0])
        more = 2 * len(trials) + frames * trials_a_frame(self.job, self.link, self.kind)
        notices.expect(f"{self.name}: its trials and its first result", (time.perf_counter() - start) * more)

    def _try(self, snr_db: float, nudge: int = 0) -> np.ndarray:
        """Sum each output, with fixed weights, over runs of growing length. One wild block then spoils only one sum."""
        sums = []
        for output in Trial(self.job, self.link, snr_db, nudge).outputs(self.kind):
            parts = np.stack([output.real, output.imag], -1) if np.iscomplexobj(output) else output
            values = np.arcsinh(np.clip(np.nan_to_num(np.ravel(parts).astype(float)), -1e6, 1e6))
            if values.size:
                places = np.geomspace(1, values.size, _SUMS, endpoint=False)
                starts = np.unique(places.round().astype(int)) - 1
                weighted = values * np.random.RandomState(0).normal(size=values.size)
                sums.append(np.add.reduceat(weighted, starts) / np.sqrt(np.diff([*starts, values.size])))
        return np.concatenate(sums)

    def _try_nudged(self, snr_db: float) -> np.ndarray:
        """Return how far nudged inputs move each sum. A part that draws moves without a nudge, and gets no room."""
        again, *nudged = (self._try(snr_db, nudge) - self._answer(snr_db) for nudge in range(_NUDGES + 1))
        return np.abs(nudged).max(axis=0) * (np.abs(again).max() <= _TOLERANCE)

    def _state(self, version: int = 2) -> dict[str, str]:
        spec = self.job.own_parts[self.kind]
        part = spec.target if spec.kind == "metric" else getattr(self.link, self.kind, self.link)
        part = part.layer if type(part) is SeededChannel else part
        return (first_state_of if version == 1 else state_of)(spec, part)


def confirm(job: Job, link: Link, cause: str, near: float | None = None) -> None:
    """Refuse a link whose parts do not give the job's witnesses: in all trials, or in the one ``near`` an SNR."""
    for kind, stored in job.info.witnesses.items():
        part, trials = Examined(job, kind, link), list(stored.answers)
        if near is not None:
            trials = sorted(trials, key=lambda snr: abs(float(snr) - near))[:1]
        # Values may be a process's own, such as a clock's. During a run, code stays as loaded, whatever its file holds.
        edited = part.edits(stored) if near is None or not trials else []
        edited = [name for name in edited if (near is None if name.startswith("source") else not trials)]
        if edited or not part.gives({snr: stored.answers[snr] for snr in trials}):
            raise InputError(f"{part.name} {cause}")
