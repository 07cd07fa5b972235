"""Adding the counts of curves that differ in their seed alone."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncsim.campaign.describing.curves import CurveInfo, digest
from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.reporting.compatibility import differences
from ncsim.campaign.reporting.tally import MeasuredCurve, Tally
from ncsim.support import InputError


def pooled(curves: Sequence[MeasuredCurve]) -> list[MeasuredCurve]:
    """Return one curve for each system. Refuse them if two folders each hold a curve that no other folder has."""
    groups: dict[str, list[MeasuredCurve]] = {}
    for curve in curves:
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
    first, by_seed = group[0], dict[int, dict[float, Tally]]()
    for curve in group:
        _check_alike(first, curve)
        points = by_seed.setdefault(curve.info.scenario["seed"], {})
        # With one seed, the shorter run's frames are the first ones of the longer.
        points |= {
            x: tally for x, tally in curve.points.items() if tally.frames > points.get(x, Tally()).frames
        }
    each = [by_seed[seed] for seed in sorted(by_seed)]
    added = {
        x: functools.reduce(operator.add, [own[x] for own in each if x in own])
        for x in {*itertools.chain(*each)}
    }
    scenario = first.info.scenario | ({"seed": sorted(by_seed)} if len(by_seed) > 1 else {})
    return MeasuredCurve(first.info.model_copy(update={"scenario": scenario}).with_versions({}), added)


def _check_alike(a: MeasuredCurve, b: MeasuredCurve) -> None:
    """Refuse what the settings do not show: angles that follow the seed, and a part that answers differently."""
    s, label = a.info.settings, curve_labels([a.info])[0]
    assumed = s.get("assume.fading") == "correlated" or bool(
        {"assume.spacing", "assume.spread_deg"} & s.keys()
    )
    assumed &= s["fading"] == "uncorrelated" and "assume.angles" not in s
    if s["seed"] != b.info.scenario["seed"] and not s["angles"] and (s["spacing"] is not None or assumed):
        raise InputError(
            f"the seed also draws the users' angles for {label}, so each seed is another system: run with "
            f"{'--assume angles=LIST' if assumed else '--angles'} to pool"
        )
    # The other trials follow the seed. The median forgives a block in which another processor's rounding has grown.
    for kind in a.info.witnesses.keys() & b.info.witnesses.keys() & {"code", "channel", "demapper"}:
        ours, theirs = (curve.info.witnesses[kind].answers for curve in (a, b))
        for snr in ours.keys() & theirs.keys() if kind != "demapper" or not a.info.traffic else ():
            x, y = (np.array(answers[snr].split(), float) for answers in (ours, theirs))
            if x.shape != y.shape or np.median(np.abs(x - y)) > 0.01:
                raise InputError(
                    f"the {kind} of {label} answers its trials differently in {a.folder} and {b.folder}"
                )
