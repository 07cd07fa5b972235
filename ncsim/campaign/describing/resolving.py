"""From settings and parts to a curve."""

import base64
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

import ncsim
from ncsim.campaign.describing import assumptions, building, instances, settings
from ncsim.campaign.describing.curves import MAX_STORED_NUMBERS, Budget, Curve, CurveInfo, Job, Sought, digest
from ncsim.campaign.describing.links import build_link
from ncsim.campaign.describing.settings import Settings
from ncsim.catalog import reuse_rules
from ncsim.catalog.channels import ARRAY_OPTIONS, DEFAULT_CHANNEL, ChannelSpec
from ncsim.catalog.codes import FLAGS, CodeSpec
from ncsim.catalog.constellations import ConstellationSpec
from ncsim.catalog.demappers import DemapperSpec, check_frame
from ncsim.catalog.framing import MAX_SNR_DB, MIN_SNR_DB, Framing
from ncsim.catalog.metrics import column_of, entry_of, needs_posteriors
from ncsim.catalog.spec import Spec
from ncsim.catalog.traffic import check_access
from ncsim.catalog.values import as_list
from ncsim.constellations.constellation import Constellation
from ncsim.constellations.geometry import signal_space
from ncsim.fading.correlation import is_uncorrelated
from ncsim.support import InputError, checks

T = TypeVar("T")
#: A curve's ``Spec`` of each kind. Points from a file have none, and only a link of the user's has one.
Parts = dict[str, Any]


class Resolver:
    """Resolves settings into curves, reading each file and trying each part only once."""

    def __init__(self, sought: Sought | None = None) -> None:
        self._sought = sought
        self._built: dict[str, Any] = {}
        self._namesakes: dict[tuple[str, str], list[object]] = {}

    def curve(self, s: Settings, parts: Parts, beside: Sequence[DemapperSpec] = ()) -> Curve:
        """Return the curve, or refuse whatever its link would refuse.

        The parts are loaded. The experiment's instances of demappers, ``beside``, supply what is still open.
        """
        s, parts = self._with_instances(s, parts, beside)
        family, (s, channel) = parts.get("constellation"), _with_array(s, parts["channel"])
        reused = s.reuse != 1
        code = self._once(CodeSpec.checked, parts["code"], _code_flags(s, parts["code"]), s.precision, reused)
        _check_decoding(s, code, parts["demapper"])
        constellation = self._constellation(s, family)
        if s.draws > 1 and (s.kind_of_fading != "correlated" or s.angles or s.correlation is not None):
            raise InputError(
                "draws averages over random angles: it needs correlated fading with no angles given"
            )
        correlations = self._correlations(s, constellation.num_users)
        traffic, searcher = s.traffic, parts.get("activity_detector")
        at_once = check_access(constellation, traffic, s.frame_gains, s.crc, code.k)
        framing = Framing(constellation, code.k and code.k - s.crc, code.n)
        time, share = constellation.coherence_time, traffic.share(constellation.num_users) if traffic else 1
        frame = (correlations[0], framing.num_blocks, time, s.precision)
        assumed = self._assumptions(s, channel, parts["demapper"], frame)
        # Where only the built channel knows its correlation, the receiver is checked on one of full rank.
        true = correlations[0] + channel.places_users * np.abs(correlations[0]).max()
        told = true if assumed.shapes is None else assumed.shapes[0]
        receiver = parts["demapper"].checked(constellation, told, s.backend, at_once)
        _check_metrics(s, constellation, true)
        channel = self._once(ChannelSpec.checked, channel, *frame)
        if receiver.tracks and not channel.independent_blocks:
            check_frame(constellation, told, framing.num_blocks)
            if channel.is_custom and receiver.instance is None:
                self._once(ChannelSpec.build, channel, frame[0], s.precision).checked_factor(*frame[1:3])
        link = parts["link"].beyond_settings() if "link" in parts else None
        mismatched = instances.mismatch(receiver, channel, s.draws, *frame)
        if not mismatched and link is None and (stock := receiver.from_catalog(s.precision)) is not receiver:
            s = s.model_copy(update={"backend": receiver.instance.backend})
            receiver = stock.checked(constellation, told, s.backend, at_once)
        if reused:
            tied, judged = receiver.name * receiver.tracks, bool(traffic or s.crc)
            reuse_rules.check_reusable(
                code.k is not None, s.passes, channel.name, channel.independent_blocks, tied, judged
            )

        scenario = {
            **_signal(s, family, constellation, correlations.shape[-1]),
            **_fading(s, correlations),
            **({"fading": "correlated"} if channel.places_users else {}),
            **code.settings(),
            **{name: getattr(s, name) for name in ("passes", "backend", "precision")},
            "metrics": [str(name) for name in s.metrics if not entry_of(column_of(name)).counted],
            "seed": s.seed,
        }
        # A curve's key is a digest of its scenario, so later settings stay out of it while at their defaults.
        scenario |= {} if str(channel) == DEFAULT_CHANNEL else {"channel": str(channel)}
        scenario |= {"reuse": s.reuse} if reused else {}
        scenario |= {} if s.extrinsic_scale == 1 else {"extrinsic_scale": s.extrinsic_scale}
        scenario |= _access(s, searcher)
        scenario |= assumptions.stored(s, assumed) | {f"assume.{name}": "its own" for name in mismatched}
        scenario |= {"assume.correlation_digest": digest(assumed.shapes)} if assumed.whole else {}
        scenario |= {} if link is None else {"link": link.label}
        stored = s.correlation is not None and correlations.size <= MAX_STORED_NUMBERS
        info = CurveInfo(
            key="",
            scenario=scenario,
            demapper=str(receiver),
            options=json.loads(json.dumps(receiver.options, default=repr)),
            source="",
            demapper_label=receiver.label,
            label=s.label,
            axis="snr" if s.ebno is None else "ebno",
            ebno_minus_snr_db=link.ebno_minus_snr_db() if link else float(framing.snr_to_ebno(0.0)),
            num_blocks=framing.num_blocks,
            packet_bits=framing.packet_bits,
            max_rate=sum(map(math.log2, constellation.sizes)) / time,
            code_rate=sum(framing.packet_bits) / framing.num_blocks / time * share,
            independent_blocks=channel.independent_blocks,
            matrices=base64.b64encode(correlations.astype("<c8").tobytes()).decode() if stored else "",
        )
        metrics: Parts = {column_of(spec): spec.loaded() for spec in s.parts("metrics")}
        sized = constellation, correlations, receiver, _batch_size(info, constellation)
        job = Job(info, *sized, code, channel, assumed, link, metrics=metrics, searcher=searcher)
        info = info.with_versions(
            {kind: self._version(part) for kind, part in job.own_parts.items()}
        ).revised()
        job = replace(job, info=info)
        if (reused or traffic) and job.own_parts:  # Only the built parts know what they need.
            build_link(job)._check_settings(reused)
        return Curve(job, _budget(s, info, self._sought))

    def _with_instances(
        self, s: Settings, parts: Parts, beside: Sequence[DemapperSpec]
    ) -> tuple[Settings, Parts]:
        """Return the settings that instances supply, and the catalog's names for the code and channel that have one."""
        own = {kind: part for kind, part in reversed(parts.items()) if part.instance is not None}
        demappers = [own["demapper"]] if "demapper" in own else beside
        if not own and not demappers:
            return s, parts
        s = instances.with_sizes(s, list(own.values()), demappers)
        senders = [own["link"]] if "link" in own else demappers
        family = parts.get("constellation")
        s = instances.with_points(s, senders, "demapper" in own, lambda s: self._constellation(s, family))
        if not isinstance(s.constellation, str):
            parts = {kind: part for kind, part in parts.items() if kind != "constellation"}
        users, channel = self._constellation(s, parts.get("constellation")).num_users, parts["channel"]
        if isinstance(channel.instance, ncsim.Channel):
            s = instances.with_fading(s, [channel], True, lambda s: self._correlations(s, users))
        elif channel.instance is not None or not (channel.is_custom or channel.places_users):
            s = instances.with_fading(s, demappers, False, lambda s: self._correlations(s, users))
        return s, parts | {kind: parts[kind].from_catalog(s.precision) for kind in ("code", "channel")}

    def _assumptions(
        self,
        s: Settings,
        channel: ChannelSpec,
        demapper: DemapperSpec,
        frame: tuple[np.ndarray, int, int, str],
    ) -> assumptions.Assumptions:
        users, antennas = frame[0].shape[:2]
        s = s.model_copy(update={"antennas": antennas})
        assumed = assumptions.resolve(s, channel, demapper, users, lambda s: self._correlations(s, users))
        if not assumed.options:
            return assumed
        believed = self._once(ChannelSpec.checked, channel.with_options(assumed.options), *frame)
        if channel.is_custom:
            assumptions.check_effect(assumed, channel, demapper.tracks, *frame)
        return replace(assumed, options={key: believed.options[key] for key in assumed.options})

    def _version(self, part: Spec) -> str:
        """Return the digest of the part's source. Two objects that share it and their name are still two parts."""
        source = part.source_digest()
        namesakes = self._namesakes.setdefault((str(part), source), [])
        if not any(other is part.target for other in namesakes):
            namesakes.append(part.target)
        place = [other is part.target for other in namesakes].index(True)
        return digest([source, place]) if place else source

    def _once(self, build: Callable[..., T], *args: object, **kwargs: object) -> T:
        key = repr((build, [*map(_identity, (*args, *kwargs.values()))], [*kwargs]))
        if key not in self._built:
            self._built[key] = build(*args, **kwargs)
        return self._built[key]

    def _constellation(self, s: Settings, family: ConstellationSpec | None) -> Constellation:
        return self._once(
            building.build_constellation,
            s.constellation if family is None else str(family),
            **{
                name: getattr(s, name)
                for name in ("users", "coherence_time", "bits", "precoder_type", "signal_dim")
            },
            axes=s.constellation_axes,
            variable=s.constellation_variable,
        )

    def _correlations(self, s: Settings, users: int) -> np.ndarray:
        flags = {name: getattr(s, name) for name in building.STATISTICS}
        flags |= {"file": s.correlation, "axes": s.correlation_axes, "variable": s.correlation_variable}
        return np.stack(
            [self._once(building.build_correlation, users, draw=d, **flags) for d in range(s.draws)]
        )


def _identity(value: object) -> object:
    """Return what tells a value from others where its ``repr`` may not."""
    value = getattr(value, "points", value)
    if isinstance(value, np.ndarray):
        return value.shape, hash(value.tobytes())
    return value, id(getattr(value, "target", None))


def _with_array(s: Settings, channel: ChannelSpec) -> tuple[Settings, ChannelSpec]:
    """Move the users' angles and the antennas' spacing to a channel that places its users itself."""
    if not channel.places_users:
        return s, channel
    if s.fading == "uncorrelated" or s.spread_deg is not None or s.correlation is not None or s.draws > 1:
        raise InputError(
            f"{channel.name} has its own spatial correlation, from angles and spacing: leave out fading, "
            "spread-deg, correlation and draws, or take a TDL channel"
        )
    flags = {name: getattr(s, name) for name in ARRAY_OPTIONS if getattr(s, name) is not None}
    for name in flags.keys() & channel.options.keys():
        raise InputError(
            f"{name} is given twice, as a setting and as an option of {channel.name}: leave one out"
        )
    return s.model_copy(update=dict.fromkeys(["fading", *flags])), channel.with_options(flags)


def _code_flags(s: Settings, code: CodeSpec) -> dict[str, Any]:
    given = {flag: value for flag, value in s.given().items() if flag in FLAGS and value is not None}
    # A setting at its default is no fault where the code lacks it.
    return {
        f: value for f, value in given.items() if code.takes(f) or value != Settings.model_fields[f].default
    }


def _check_decoding(s: Settings, code: CodeSpec, receiver: DemapperSpec) -> None:
    if s.passes > 1 and code.k is None:
        raise InputError("passes needs the code's decoder: take another code than none")
    if s.extrinsic_scale != 1 and code.k is None:
        raise InputError("extrinsic-scale scales the decoder's input: take another code than none")
    # A packet that passes a check helps the next pass without any LLRs.
    if s.passes > 1 and not (code.soft or s.crc or (s.traffic and (code.name == "polar" or code.is_custom))):
        raise InputError(
            f"the code {code.name} has no soft decoder, which several passes need: take one pass"
        )
    if code.k is not None and not receiver.is_soft:
        raise InputError(f"{receiver} gives only hard decisions, and a decoder needs LLRs: add --code none")


def _access(s: Settings, searcher: Spec | None) -> dict[str, Any]:
    """Return the settings of the traffic and of the check, where there are any."""
    found: dict[str, Any] = {"crc": s.crc} if s.crc else {}
    if s.traffic is None:
        # A sweep of the shadowing may start at 0.
        chosen = s.frame_gains != "estimated" or s.activity_detector != "covariance"
        if chosen and "shadowing_db" not in s.given():
            raise InputError("frame-gains and activity-detector need activity, active or shadowing-db")
        return found
    if searcher is not None and not searcher.is_custom:
        searcher = searcher.with_options(searcher.entry.clean(searcher.name, searcher.options))
    found |= {name: value for name, value in vars(s.traffic).items() if value is not None}
    return found | {"frame_gains": s.frame_gains} | ({"activity_detector": str(searcher)} if searcher else {})


def _check_metrics(s: Settings, constellation: Constellation, correlation: np.ndarray) -> None:
    for name in s.metrics if s.traffic else ():
        if isinstance(name, str) and not entry_of(column_of(name)).counted:
            raise InputError(
                f"the metric {name} takes all users to send at a gain of 1: leave it or the traffic out"
            )
    if not constellation.has_labels and "bit-gmi" in s.metrics:
        raise InputError(f"bit-gmi needs bits, and {constellation.num_points} points carry none")
    if "tv" in s.metrics:
        try:
            DemapperSpec("exact").checked(constellation, correlation, "auto")
        except InputError as error:
            raise InputError(f"the metric tv needs the exact marginals, but {error}") from None


def _signal(
    s: Settings, family: ConstellationSpec | None, constellation: Constellation, antennas: int
) -> dict[str, Any]:
    """Return the sizes and the constellation, the same however they were spelled."""
    return {
        "users": constellation.num_users,
        "coherence_time": constellation.coherence_time,
        "antennas": antennas,
        "user_bits": _collapsed(constellation.user_bits) if constellation.has_labels else None,
        "constellation": building.name_of(s.constellation) if family is None else str(family),
        "constellation_digest": digest(constellation.points) if not family or family.entry.searched else None,
        "precoder_type": s.precoder_type,
        **({"signal_dim": signal_space(constellation.users[0])[1]} if s.precoder_type == "random" else {}),
    }


def _fading(s: Settings, correlations: np.ndarray) -> dict[str, Any]:
    """Return the settings of the spatial correlation, the same however they were spelled."""
    scattering = s.kind_of_fading == "correlated" and s.correlation is None
    white = isinstance(s.correlation, np.ndarray) and is_uncorrelated(correlations[0])
    return {
        "fading": "uncorrelated" if white else s.kind_of_fading,
        "gains": _collapsed(s.gains or (1.0,)),
        "angles": s.angles and list(s.angles),
        "spacing": _or(s.spacing, building.DEFAULT_SPACING) if scattering else None,
        "spread_deg": _or(s.spread_deg, building.DEFAULT_SPREAD_DEG) if scattering else None,
        "draws": s.draws,
        "correlation": None if s.correlation is None else building.name_of(s.correlation),
        "correlation_digest": None if s.correlation is None else digest(correlations),
    }


def _or(value: T | None, default: T) -> T:
    return default if value is None else value


def _collapsed(per_user: tuple[T, ...]) -> T | list[T]:
    return per_user[0] if len(set(per_user)) == 1 else list(per_user)


def _budget(s: Settings, info: CurveInfo, sought: Sought | None) -> Budget:
    if sought:
        frames = s.given().get("max_frames", settings.SEARCH_FRAMES)
        unstopped = dict.fromkeys(settings.TARGETS, 0)
        s = s.model_copy(update={"snr": s.snr or settings.SEARCH_SNR, "max_frames": frames, **unstopped})
    points = s.snr or as_list(settings.DEFAULT_SNR)
    if s.ebno is not None:
        points = [ebno - info.ebno_minus_snr_db for ebno in s.ebno]
    for snr in points:
        checks.number("the SNR in dB", snr, MIN_SNR_DB, MAX_SNR_DB)
    enough = math.ulp(0) if s.snr or s.ebno else settings.DEFAULT_SNR_TARGET_BER  # Only 0 is under ulp(0).
    if info.scenario["metrics"] or s.target_bler is not None:  # Rates go on changing where errors have ended.
        enough = 0.0
    return Budget(
        snr_db=tuple(sorted({round(snr, 6) + 0.0 for snr in points})),
        max_frames=math.ceil(s.max_frames / info.round_frames) * info.round_frames,
        target_errors=s.target_errors or math.inf,
        target_ber=_or(s.target_ber, enough),
        target_bler=s.target_bler or 0.0,
        sought=sought,
    )


def _batch_size(info: CurveInfo, constellation: Constellation) -> int:
    """Return a power of two that hides the cost of a call, yet keeps a batch short and its memory small."""
    sizes = constellation.sizes[: None if needs_posteriors(info.scenario["metrics"]) else checks.MAX_DETECTED]
    hypotheses = sum(sizes)
    if info.family in ("exact", "ncsim.demappers.exact:ExactDemapper") or "tv" in info.scenario["metrics"]:
        hypotheses = max(hypotheses, math.prod(sizes) // 16)
    draws = 2 * (constellation.num_users + constellation.coherence_time) * info.scenario["antennas"]
    frames = min(
        2**23 // (max(hypotheses, draws) * info.num_blocks), 64 if info.scenario["code"] == "none" else 16
    )
    return 1 << max(frames // info.scenario["draws"], 1).bit_length() - 1
