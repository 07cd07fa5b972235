"""A user's part is judged by what it does, since no digest of its source sees a global, a helper or a file.

Its *witness* is a summary of its outputs in a few trials. A stored curve resumes, and a unit counts, only if the part
still gives that witness.
"""

from collections.abc import Collection, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ncsim.campaign.describing.curves import Job, Witness, digest
from ncsim.campaign.running.trials import LEVELS, Trial
from ncsim.catalog import importing
from ncsim.layers.weights import held
from ncsim.link.chain import Link
from ncsim.support import InputError

# Outputs are compared as their inverse hyperbolic sines: small ones absolutely, and large ones relatively.
_TOLERANCE = 1e-4
# Where a part amplifies rounding, as EPAK does, it may differ by a multiple of what nudged inputs do to it.
_NUDGES, _MARGIN = 4, 8
_SUMS = 16
_LIBRARIES = ("ncsim", "keras", "tensorflow", "sionna", "abc", "typing")


def take(job: Job, kind: str, link: Link, twin: Link, snrs: Collection[float], notes: list[str]) -> Witness:
    """Return the witness of the link's part of this kind. ``twin`` was built in the same way, and should agree.

    What the user must be told is added to ``notes``.
    """
    name, before = job.own_parts[kind].label, _state(job, kind, link)
    try:
        trials = LEVELS if kind in ("code", "channel") else sorted(snrs)
        answers = {repr(snr): " ".join(f"{x:.6f}" for x in _answer(job, kind, link, snr)) for snr in trials}
        cause = "" if _gives(job, kind, twin, answers) else "draws numbers of its own, or keeps a state"
    except InputError:
        raise
    except Exception as error:  # It may rest on something that only the whole link has.
        cause = f"fails on a trial input ({type(error).__name__})"
    after, other = _state(job, kind, link), _state(job, kind, twin)
    if after["weights"] != other["weights"]:
        notes.append(
            f"{name} was built from its class, so its weights are random and were never trained: give the trained "
            "instance, or a function that loads them"
        )
    elif cause:
        notes.append(
            f"{name} {cause}, so its counts may not repeat, and it is judged by its source, weights and attributes "
            "alone: after any other change, take a new folder"
        )
    steady = {key: value for key, value in after.items() if before.get(key) == value == other.get(key)}
    return Witness(answers={} if cause else answers, state=steady)


def is_repeated(stored: Witness, job: Job, kind: str, link: Link, now: Witness) -> bool:
    """Return whether the part, whose witness is ``now``, does what the stored one says."""
    if not stored.answers or not now.answers:
        return stored.answers == now.answers and not edits(stored, now)
    others = {snr: text for snr, text in stored.answers.items() if now.answers.get(snr, text) != text}
    return _gives(job, kind, link, others)


def edits(stored: Witness, now: Witness) -> list[str]:
    """Return which of the source, the weights and the attributes differ."""
    return [key for key, value in stored.state.items() if now.state.get(key, value) != value]


def confirm(job: Job, link: Link, cause: str, near: float | None = None) -> None:
    """Refuse a link whose parts do not give the job's witnesses: in all trials, or in the one ``near`` an SNR."""
    for kind, stored in job.info.witnesses.items():
        trials: Sequence[str] = list(stored.answers)
        if near is not None:
            trials = sorted(trials, key=lambda snr: abs(float(snr) - near))[:1]
        edited = not stored.answers and edits(stored, Witness(answers={}, state=_state(job, kind, link)))
        if edited or not _gives(job, kind, link, {snr: stored.answers[snr] for snr in trials}):
            raise InputError(f"{job.own_parts[kind].label} {cause}")


def _gives(job: Job, kind: str, link: Link, answers: dict[str, str]) -> bool:
    for snr, text in answers.items():
        expected, found = np.array(text.split(), float), _answer(job, kind, link, float(snr))
        if found.shape != expected.shape:
            return False
        excess = np.abs(found - expected) - _TOLERANCE
        if (excess > 0).any():
            # A part that draws would pass for one that amplifies rounding, but for the first trial, with no nudge.
            again, *nudged = (
                _answer(job, kind, link, float(snr), nudge) - found for nudge in range(_NUDGES + 1)
            )
            if np.abs(again).max() > _TOLERANCE or (excess > _MARGIN * np.abs(nudged).max(axis=0)).any():
                return False
    return True


def _answer(job: Job, kind: str, link: Link, snr_db: float, nudge: int = 0) -> np.ndarray:
    """Sum each output, with fixed weights, over runs of growing length. One wild block then spoils only one sum."""
    sums = []
    for output in Trial(job, link, snr_db, nudge).outputs(kind):
        parts = np.stack([output.real, output.imag], -1) if np.iscomplexobj(output) else output
        values = np.arcsinh(np.clip(np.nan_to_num(np.ravel(parts).astype(float)), -1e6, 1e6))
        if values.size:
            starts = np.unique(np.geomspace(1, values.size, _SUMS, endpoint=False).round().astype(int)) - 1
            weighted = values * np.random.RandomState(0).normal(size=values.size)
            sums.append(np.add.reduceat(weighted, starts) / np.sqrt(np.diff([*starts, values.size])))
    return np.concatenate(sums)


def _state(job: Job, kind: str, link: Link) -> dict[str, str]:
    spec, part = job.own_parts[kind], link if kind == "link" else getattr(link, kind)
    part = getattr(part, "layer", part) if type(part).__name__ == "SeededChannel" else part
    classes = [cls for cls in type(part).__mro__[:-1] if cls.__module__.split(".")[0] not in _LIBRARIES]
    source = [importing.module_digest(spec.name, helpers=True) if spec.imported else spec.source_digest()]
    weights: list[Any] = held(part, (keras.Variable, tf.Variable))
    arrays = [np.asarray(weight) for weight in weights]
    attributes = {
        name: digest(value)
        for name, value in vars(part).items()
        if isinstance(value, int | float | complex | str | np.ndarray)
        and np.asarray(value).dtype.kind in "biufcU"
        if not name.startswith("_") and name not in ("name", "built", "seed", "correlation")
    }
    return attributes | {
        "source": digest(source + [importing.class_digest(cls) for cls in classes]),
        "weights": digest([digest(array) for array in arrays if array.dtype.kind in "fc"]),
    }
