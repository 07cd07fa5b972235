"""Adding the counts of curves that differ in their seed alone."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncsim.campaign.describing.curves import CurveInfo, digest
from ncsim.campaign.reporting.compatibility import differences
from ncsim.campaign.reporting.tally import MeasuredCurve, Tally
from ncsim.support import InputError


def pooled(curves: Sequence[MeasuredCurve]) -> list[MeasuredCurve]:
    """Return one curve for each system. Refuse them if two folders each hold a curve that no other folder has."""
    groups: dict[str, list[MeasuredCurve]] = {}
    for curve in curves:
        if curve.user is not None or isinstance(curve.info.scenario["seed"], list):
            raise InputError("pool the runs all at once, and before per_user")
        groups.setdefault(digest(_traits(curve.info)), []).append(curve)
    lonely = [group[0] for group in groups.values() if len({curve.folder for curve in group}) == 1]
    pairs = [(a, b) for a, b in itertools.combinations(lonely, 2) if a.folder != b.folder]
    if found := [(differences(_traits(a.info), _traits(b.info)), a, b) for a, b in pairs]:
        nearest, a, b = min(found, key=lambda each: len(each[0]))
        raise InputError(
            f"{b.info.demapper_label} in {b.folder} differs from {a.info.demapper_label} in {a.folder} by more than "
            f"its seed: {'; '.join(nearest)}. Compare them without --pool, or leave one out with --without"
        )
    return [_merged(group) for group in groups.values()]


def _traits(info: CurveInfo) -> dict[str, Any]:
    """Return all that a curve's counts depend on, but for the seed. A version holds only within one folder."""
    parts = {f"{kind}_digest": digest(witness.state) for kind, witness in info.witnesses.items()}
    own = {"demapper": info.demapper, "demapper_digest": info.source, "seed": None}
    corrected = {f"the revision of the {kind}": number for kind, number in info.revisions.items()}
    return info.settings | own | parts | corrected


def _merged(group: Sequence[MeasuredCurve]) -> MeasuredCurve:
    info, added = group[0].info, dict[float, Tally]()
    # With one seed, a shorter run's frames are the first ones of the longest.
    runs = [(curve.info.scenario["seed"], x, tally) for curve in group for x, tally in curve.points.items()]
    longest = {(seed, x): tally for seed, x, tally in sorted(runs, key=lambda run: (run[0], run[2].frames))}
    for (_, x), tally in longest.items():
        added[x] = added[x] + tally if x in added else tally
    for other in group[1:]:
        _check_alike(group[0], other)
    if len(seeds := sorted({seed for seed, _ in longest})) > 1:
        info = info.model_copy(update={"scenario": info.scenario | {"seed": seeds}}).with_versions({})
    return MeasuredCurve(info, added)


def _check_alike(a: MeasuredCurve, b: MeasuredCurve) -> None:
    """Refuse what the settings do not show: angles that follow the seed, and a part that answers differently."""
    s, label = a.info.settings, a.info.demapper_label
    reseeded, scatters = s["seed"] != b.info.scenario["seed"], {"assume.spacing", "assume.spread_deg"} & {*s}
    assumed = s["fading"] == "uncorrelated" and (bool(scatters) or s.get("assume.fading") == "correlated")
    if (
        reseeded
        and not s.get("assume.angles" if assumed else "angles")
        and (s["spacing"] is not None or assumed)
    ):
        raise InputError(
            f"the seed also draws the users' angles for {label}, so each seed is another system: run with "
            f"{'--assume angles=LIST' if assumed else '--angles'} to pool"
        )
    # The trials of these parts do not follow the seed.
    kinds = {"code", "channel", *["demapper"] * (not a.info.traffic)} if reseeded else a.info.kinds
    for kind in a.info.witnesses.keys() & b.info.witnesses.keys() & {*kinds}:
        ours, theirs = (curve.info.witnesses[kind].answers for curve in (a, b))
        for snr in ours.keys() & theirs.keys():
            x, y = (np.array(answers[snr].split(), float) for answers in (ours, theirs))
            # The median forgives a block in which another processor's rounding has grown.
            if x.shape != y.shape or np.median(np.abs(x - y)) > 0.01:
                raise InputError(
                    f"{label}'s {kind} answers its trials differently in {a.folder} and {b.folder}"
                )
