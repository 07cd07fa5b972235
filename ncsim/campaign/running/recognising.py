"""Which stored curves were counted with the parts that the user has now."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from ncsim.campaign.describing.curves import Curve, CurveInfo, Witness, digest
from ncsim.campaign.describing.links import build_link
from ncsim.campaign.reporting.store import Store
from ncsim.campaign.running import corrections
from ncsim.campaign.running.witness import Examined
from ncsim.support import notices

#: By kind, each own part's version, if the store has counts that it could be taken for, and its witness.
Verdicts = dict[str, tuple[str | None, Witness]]


def recognised(curves: Sequence[Curve], store: Store, same_parts: bool = False) -> list[Curve]:
    """Return the curves with the witnesses of the user's parts, under keys that lead to no other part's counts.

    A part with a stored one's answers and state takes that one's version, and so resumes its curves. With
    ``same_parts`` the answers are enough. Any other part gets a version that they lack.
    """
    notes: list[str] = []
    judged = [
        _judged(curve, store, notes, same_parts) if curve.job.own_parts else (curve, {}) for curve in curves
    ]
    for note in dict.fromkeys(notes):
        notices.warn(note)
    # In a scenario that has no counts yet, a part keeps the version that it has in the others.
    elsewhere = {
        id(curve.job.own_parts[kind].target): version
        for curve, verdicts in judged
        for kind, (version, _) in verdicts.items()
        if version
    }
    named, run = list[Curve](), uuid.uuid4().hex
    for curve, verdicts in judged:
        job = curve.job
        versions = {
            kind: version or elsewhere.get(id(job.own_parts[kind].target), job.info.version(kind))
            for kind, (version, _) in verdicts.items()
        }
        witnesses = {kind: taken for kind, (_, taken) in verdicts.items()}
        key = job.info.with_versions(versions).key
        if any(other.info.key == key for other in named):  # Two heirs to one part.
            versions = {kind: digest([job.info.key, each.model_dump()]) for kind, each in witnesses.items()}
        info = job.info.with_versions(versions).model_copy(update={"witnesses": witnesses})
        named.append(replace(curve, job=replace(job, info=info, run=run)) if verdicts else curve)
    return named


def _judged(curve: Curve, store: Store, notes: list[str], same_parts: bool) -> tuple[Curve, Verdicts]:
    """Return the curve with the revisions of the user's parts, and the verdicts on those."""
    job, verdicts = curve.job, Verdicts()
    link, twin, lowest = build_link(job), build_link(job), curve.budget.snr_db[0]
    revised = job.info.revised(
        {kind: corrections.revision(job, link, kind, lowest) for kind in job.own_parts}
    )
    for kind in job.own_parts:
        alike = [info for info in store.counted if info.shares(kind, revised)]
        rivals = [info for info in alike if not info.predates(revised)]
        # Counts from before a correction are never added to, so their version is free, and keeps them beside the new.
        earlier = {info.version(kind) for info in alike}
        snrs = {*curve.budget.snr_db, *(snr for info in rivals for snr in store.tallies[info.key])}
        part = Examined(job, kind, link)
        now = part.witness(twin, snrs, notes, curve.least_frames)
        verdicts[kind] = (
            _among(rivals, part, now, notes, same_parts)
            if rivals
            else (earlier.pop() if len(earlier) == 1 else None, now)
        )
    return replace(curve, job=replace(job, info=revised)), verdicts


def _among(
    rivals: Sequence[CurveInfo], part: Examined, now: Witness, notes: list[str], same_parts: bool
) -> tuple[str, Witness]:
    """Return the version of the rivals' part that is the same, or else one that none has; and the witness to keep."""
    name, kind, by_version = part.name, part.kind, dict[str, list[Witness]]()
    own = part.job.info.version(kind)
    for info in sorted(rivals, key=lambda info: (info.superseded, info.version(kind) != own)):
        by_version.setdefault(info.version(kind), []).extend([info.witnesses[kind]] if info.witnesses else [])
    if by_version.get(own) == [] and corrections.was_skipped(kind, part.link):
        notes.append(
            f"an earlier ncsim skipped a method of {name}, so the counts that it stored are not {name}'s"
        )
    elif by_version.get(own) == []:
        notes.append(
            f"an earlier ncsim counted {name}, and kept only a digest of its source: if anything else that it "
            "reads has changed since, take a new folder"
        )
        return own, now
    alike = [
        (part.edits(each, now), version, each)
        for version, stored in by_version.items()
        if all(part.repeats(each, now) for each in stored)
        for each in stored
    ]
    if alike:
        edits, version, stored = min(alike, key=lambda found: bool(found[0]))
        edited = ", ".join(edits)
        if not edits or same_parts:
            # The first answers stay, so that small changes cannot add up.
            answers = {snr: stored.answers.get(snr, text) for snr, text in now.answers.items()}
            said = [*stored.same_parts, *[f"{date.today()}: {edited}"] * bool(edits)]
            kept = now if edits or stored.version != now.version else stored
            return version, kept.model_copy(update={"answers": answers, "same_parts": said, "doubt": ""})
        now.doubt = (
            f"{name} passes its trials, but differs in its {edited}. If that changes no result, even on rare "
            "inputs, add --same-parts (same_parts=True) to go on from the stored counts"
        )
    return digest([own, now.model_dump()]) if own in by_version else own, now
