"""``ncsim.design``: from the settings of a campaign to a design."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.labelling import bits_per_error, relabel
from ncsim.designing import starts
from ncsim.designing.constraints import Constraints
from ncsim.designing.objectives import OBJECTIVES, Objective, bound_on_ser
from ncsim.designing.rayleigh import Rayleigh
from ncsim.designing.request import uncoded_job
from ncsim.designing.result import Design
from ncsim.designing.search import Progress, Search
from ncsim.support import InputError, checks, notices

MAX_STEPS = 10**7
_UNCODED_SNR_DB = 20


def design(
    *,
    snr: float,
    objective: str = "bit-gmi",
    start: starts.Start | Sequence[starts.Start] | None = None,
    steps: int | None = None,
    equal_energy: bool = False,
    max_peak: float | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Design:
    """Return the points of all users, trained together for a channel. No start scores better on the held-out draws.

    After Ctrl-C it returns the best so far. It warns of a design that is unfit for uncoded use.

    Args:
        snr: the SNR in dB to design for; for a coded link, that of its waterfall.
        objective: ``"bit-gmi"``, the bitwise generalised mutual information, for a coded link; or
            ``"union-bound"`` for uncoded use at high SNR.
        start: names of families, files or constellations to start from; by default all built-in families.
        steps: the gradient steps in all; by default as many as take a few minutes at most.
        equal_energy: hold every point to the energy 1.
        max_peak: the most power in one channel use, as a multiple of the mean.
        progress: called as ``progress(done, total, best)`` after each step.
        **settings: ``users``, ``coherence_time``, ``bits``, ``seed`` and those of the channel, as for an
            ``Experiment``; ``correlation`` may be an array too. ``demapper``, by default EP, scores ``bit-gmi``.
    """
    objective = checks.choice("objective", str(objective).lower().replace("_", "-"), OBJECTIVES)
    snr, constraints = checks.number("snr", snr), Constraints(equal_energy, max_peak)
    steps = None if steps is None else checks.integer("steps", steps, 1, MAX_STEPS)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (done, total, best), got {progress!r}")
    named = None if start is None else starts.listed(start)
    job = uncoded_job(objective, snr, named, settings)
    if max_peak is not None and job.receiver.name == "pocis":
        raise InputError(
            "under max-peak the points leave the subspaces that POCIS needs: take another demapper"
        )
    # The user's starts may be refused, and that comes first. The default ones take a while to make.
    firsts = named and starts.by_name(named, job.constellation, constraints)

    plain = job.channel.name == "rayleigh"
    channels = [Rayleigh(each) if plain else job.channel.build(each, "single") for each in job.correlations]
    time, seed = job.constellation.coherence_time, job.info.scenario["seed"]
    pursued = OBJECTIVES[objective](channels, job.receiver, time, 10 ** (-snr / 10) / time, seed)
    steps = steps or pursued.default_steps(job.constellation.sizes)
    scores = 2 * len(named or starts.DEFAULT_STARTS) + 4
    notices.expect(f"The design, in {steps} steps,", pursued.seconds(job.constellation, steps, scores))
    firsts = firsts or starts.by_name(None, job.constellation, constraints)
    search = Search(pursued, constraints, steps, progress or (lambda *_: None))
    # One thread is fastest on matrices this small, and keeps the result the same on any number of cores.
    with threadpool_limits(1, "blas"):
        complete, best = search.run(firsts), search.best()
        with contextlib.suppress(KeyboardInterrupt):
            if objective == "union-bound" and best.steps:
                best = best._replace(constellation=_labelled(best.constellation, pursued.training_draws()))
            _warn_if_unfit(best.constellation, pursued)
    if not best.steps:
        warnings.warn(f"no training beat the start {best.start}, so the design is that start", stacklevel=2)
    return Design(objective, best, search.candidates[: len(firsts)], complete)


def _labelled(constellation: Constellation, rng: np.random.Generator) -> Constellation:
    """The bound ignores labels, so they are searched afterwards."""
    users: Any = [min(user, relabel(user, rng), key=bits_per_error) for user in constellation.users]
    return Constellation(users)


def _warn_if_unfit(constellation: Constellation, objective: Objective) -> None:
    """Compare the union bound at a high SNR with that of a structured constellation."""
    num_users, time = constellation.num_users, constellation.coherence_time
    plain = starts.build("grass-lattice", num_users, time, constellation.user_bits)
    scene = objective.scenes[0]
    scenes = [scene._replace(no=min(scene.no, 10 ** (-_UNCODED_SNR_DB / 10) / time))]
    own, other = (
        bound_on_ser(each, scenes, objective.held_out_draws(), 2).value for each in (constellation, plain)
    )
    if own > max(10 * other, 1e-3):
        warnings.warn(
            f"this design is unfit for uncoded use, since some points lie close together: at high SNR its union "
            f"bound on the SER is {own:.2g}, against Grass-Lattice's {other:.2g}. Use it with a code",
            stacklevel=3,
        )
