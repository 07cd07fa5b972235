"""Which stored curves were counted with the parts that the user has now."""

import uuid
from collections.abc import Sequence
from dataclasses import replace

from ncsim.campaign.describing.curves import Curve, CurveInfo, Witness, digest
from ncsim.campaign.describing.links import build_link
from ncsim.campaign.reporting.store import Store
from ncsim.campaign.running.witness import Examined, edits
from ncsim.channels.base import Channel
from ncsim.channels.rayleigh import RayleighBlockFading
from ncsim.codes.base import Code
from ncsim.demappers.calling import has_own_call
from ncsim.layers.settings import is_ours
from ncsim.layers.weights import held
from ncsim.link.chain import Link
from ncsim.link.passes import decides_apart
from ncsim.support import notices

#: By kind, each own part's version, if the store has counts that it could be taken for, and its witness.
Verdicts = dict[str, tuple[str | None, Witness]]


def recognised(curves: Sequence[Curve], store: Store) -> list[Curve]:
    """Return the curves with the witnesses of the user's parts, under keys that lead to no other part's counts.

    A part that does what a stored one did takes that one's version, and so resumes its curves. Any other part gets a
    version that they lack.
    """
    notes: list[str] = []
    judged = [_judged(curve, store, notes) if curve.job.own_parts else (curve, {}) for curve in curves]
    for note in dict.fromkeys(notes):
        notices.warn(note)
    # In a scenario that has no counts yet, a part keeps the version that it has in the others.
    elsewhere = {
        id(curve.job.own_parts[kind].target): version
        for curve, verdicts in judged
        for kind, (version, _) in verdicts.items()
        if version
    }
    named, run = [], uuid.uuid4().hex
    for curve, verdicts in judged:
        job = curve.job
        versions = {
            kind: version or elsewhere.get(id(job.own_parts[kind].target), job.info.version(kind))
            for kind, (version, _) in verdicts.items()
        }
        witnesses = {kind: taken for kind, (_, taken) in verdicts.items()}
        info = job.info.with_versions(versions).model_copy(update={"witnesses": witnesses})
        named.append(replace(curve, job=replace(job, info=info, run=run)) if verdicts else curve)
    return named


def _judged(curve: Curve, store: Store, notes: list[str]) -> tuple[Curve, Verdicts]:
    """Return the curve with the revisions of the built-in parts inside the user's own, and the verdicts on those."""
    job, verdicts = curve.job, Verdicts()
    link, twin = build_link(job), build_link(job)
    revised = job.info.revised(
        {kind: _revision(link, kind) for kind in job.own_parts.keys() & {"code", "channel"}}
    )
    for kind in job.own_parts:
        rivals = [info for info in store.counted if info.shares(kind, revised) and not info.predates(revised)]
        snrs = {*curve.budget.snr_db, *(snr for info in rivals for snr in store.tallies[info.key])}
        part = Examined(job, kind, link)
        now = part.witness(twin, snrs, notes, curve.least_frames)
        verdicts[kind] = _among(rivals, part, now, notes) if rivals else (None, now)
    return replace(curve, job=replace(job, info=revised)), verdicts


def _revision(link: Link, kind: str) -> int:
    """Return the corrections of the codes or channels that the part is or holds. Old counts have no witness of them."""
    inside = held(getattr(link, kind), (Code, Channel))
    return max((part._revision(link.num_passes) for part in inside), default=0)


def _among(
    rivals: Sequence[CurveInfo], part: Examined, now: Witness, notes: list[str]
) -> tuple[str, Witness]:
    """Return the version of the rivals' part that does the same, or else one that none has; and the witness to keep."""
    name, kind, by_version = part.name, part.kind, dict[str, list[Witness]]()
    own = part.job.info.version(kind)
    for info in sorted(rivals, key=lambda info: info.version(kind) != own):
        by_version.setdefault(info.version(kind), []).extend([info.witnesses[kind]] if info.witnesses else [])
    for version, stored in by_version.items():
        if not stored and version == own and _was_skipped(kind, part.link):
            notes.append(
                f"an earlier ncsim skipped a method of {name}, so the counts that it stored are not {name}'s"
            )
        elif not stored and version == own:
            notes.append(
                f"an earlier ncsim counted {name}, and kept only a digest of its source: if anything else that it "
                "reads has changed since, take a new folder"
            )
            return version, now
        elif stored and all(part.repeats(each, now) for each in stored):
            if edited := min((edits(each.state, now.state) for each in stored), key=len):
                notes.append(
                    f"{name} differs in its {' and '.join(edited)}, but its trials give what they gave, so its counts "
                    "go on: if the edit matters only in rare cases, take a new folder"
                )
            # The first answers stay, so that small changes cannot add up.
            answers = {snr: stored[0].answers.get(snr, text) for snr, text in now.answers.items()}
            return version, Witness(answers=answers, state=now.state)
    return digest([own, now.model_dump()]) if own in by_version else own, now


def _was_skipped(kind: str, link: Link) -> bool:
    """Return whether the releases that stored no witness would have skipped a method of this part."""
    if kind == "channel":
        return isinstance(link.channel, RayleighBlockFading) and not is_ours(link.channel.rayleigh)
    if kind == "code":
        return link.code is not None and link.num_passes > 1 and decides_apart(link.code)
    return has_own_call(link.demapper)
