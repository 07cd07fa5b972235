"""Which stored curves were counted with the parts that the user has now."""

import uuid
from collections.abc import Sequence
from dataclasses import replace

from ncsim.campaign.describing.curves import Curve, CurveInfo, Witness, digest
from ncsim.campaign.describing.links import build_link
from ncsim.campaign.reporting.store import Store
from ncsim.campaign.running import witness
from ncsim.channels.rayleigh import RayleighBlockFading
from ncsim.demappers.calling import has_own_call
from ncsim.layers.settings import is_ours
from ncsim.link.chain import Link
from ncsim.link.passes import decides_apart
from ncsim.support import notices


def recognised(curves: Sequence[Curve], store: Store) -> list[Curve]:
    """Return the curves with the witnesses of the user's parts, under keys that lead to no other part's counts.

    A part that does what a stored one did takes that one's version, and so resumes its curves. Any other part gets a
    version that they lack.
    """
    notes: list[str] = []
    found = [_judged(curve, store, notes) if curve.job.own_parts else {} for curve in curves]
    for note in dict.fromkeys(notes):
        notices.warn(note)
    # In a scenario that has no counts yet, a part keeps the version that it has in the others.
    elsewhere = {
        id(curve.job.own_parts[kind].target): version
        for curve, verdicts in zip(curves, found, strict=True)
        for kind, (version, _) in verdicts.items()
        if version
    }
    named, run = [], uuid.uuid4().hex
    for curve, verdicts in zip(curves, found, strict=True):
        job = curve.job
        versions = {
            kind: version or elsewhere.get(id(job.own_parts[kind].target), job.info.version(kind))
            for kind, (version, _) in verdicts.items()
        }
        witnesses = {kind: taken for kind, (_, taken) in verdicts.items()}
        info = job.info.with_versions(versions).model_copy(update={"witnesses": witnesses})
        named.append(replace(curve, job=replace(job, info=info, run=run)) if verdicts else curve)
    return named


def _judged(curve: Curve, store: Store, notes: list[str]) -> dict[str, tuple[str | None, Witness]]:
    """Return each own part's witness, and its version if the store has counts that it could be taken for."""
    job, verdicts = curve.job, dict[str, tuple[str | None, Witness]]()
    link, twin = build_link(job), build_link(job)
    counted = [info for info in store.curves.values() if store.tallies.get(info.key)]
    for kind, part in job.own_parts.items():
        rivals = [info for info in counted if info.shares(kind, job.info)]
        snrs = {*curve.budget.snr_db, *(snr for info in rivals for snr in store.tallies[info.key])}
        now = witness.take(job, kind, link, twin, snrs, notes)

        def is_same(info: CurveInfo, kind: str = kind, now: Witness = now) -> bool:
            if kind in info.witnesses:
                return witness.is_repeated(info.witnesses[kind], job, kind, link, now)
            return info.version(kind) == job.info.version(kind) and not _was_skipped(kind, link)

        versions = dict.fromkeys(info.version(kind) for info in rivals)
        same = [v for v in versions if all(is_same(info) for info in rivals if info.version(kind) == v)]
        if not same:
            taken = job.info.version(kind) in versions
            verdicts[kind] = digest([job.info.version(kind), now.model_dump()]) if taken else None, now
            continue
        version = job.info.version(kind) if job.info.version(kind) in same else same[0]
        for stored in [info.witnesses.get(kind) for info in rivals if info.version(kind) == version]:
            if stored is None:
                notes.append(
                    f"an earlier ncsim counted {part.label}, and kept only a digest of its source: if anything else "
                    "that it reads has changed since, take a new folder"
                )
                continue
            if edited := witness.edits(stored, now):
                notes.append(
                    f"{part.label} differs in its {' and '.join(edited)}, but its trials give what they gave, so its "
                    "counts go on: if the edit matters only in rare cases, take a new folder"
                )
            # The first answers stay, so that small changes cannot add up.
            now = now.model_copy(
                update={"answers": {k: stored.answers.get(k, v) for k, v in now.answers.items()}}
            )
        verdicts[kind] = version, now
    return verdicts


def _was_skipped(kind: str, link: Link) -> bool:
    """Return whether the releases that stored no witness would have skipped a method of this part."""
    if kind == "channel":
        return isinstance(link.channel, RayleighBlockFading) and not is_ours(link.channel.rayleigh)
    if kind == "code":
        return link.code is not None and link.num_passes > 1 and decides_apart(link.code)
    return has_own_call(link.demapper)
