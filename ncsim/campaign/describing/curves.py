"""Settings resolved into curves: what is stored about each, what a worker needs, and when it stops."""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from ncsim import checks
from ncsim.campaign.describing import building
from ncsim.campaign.describing.settings import DEFAULT_SNR, DEFAULT_SNR_TARGET_BER, Settings
from ncsim.catalog.spec import Receiver
from ncsim.catalog.values import as_list
from ncsim.checks import InputError
from ncsim.constellations.constellation import Constellation
from ncsim.framing import MAX_SNR_DB, MIN_SNR_DB, Framing


class CurveInfo(BaseModel):
    """All that a report needs to know of a curve, as plain data.

    Attributes:
        key: a digest of everything that the counts depend on.
        scenario: the settings that the counts depend on, apart from the demapper.
        source: a digest of the user's demapper code.
        max_rate, code_rate: the bits a channel use of all users, before and after the code's redundancy.
    """

    model_config = ConfigDict(frozen=True)

    key: str
    scenario: dict[str, Any]
    demapper: str
    options: dict[str, Any]
    source: str
    demapper_label: str
    label: str | None
    axis: str
    ebno_minus_snr_db: float
    num_blocks: int
    packet_bits: tuple[int, ...]
    max_rate: float
    code_rate: float

    @property
    def family(self) -> str:
        """The demapper's name without its options."""
        return self.demapper.partition("(")[0]


@dataclass(frozen=True, eq=False)
class Job:
    """What a worker needs to simulate a curve, with no file to read.

    Attributes:
        correlations: ``[draws, K, N, N]``.
        batch_size: the frames of one draw that are simulated at once.
    """

    info: CurveInfo
    constellation: Constellation
    correlations: np.ndarray
    receiver: Receiver
    batch_size: int


@dataclass(frozen=True)
class Budget:
    """A curve's SNR points in rising order, and its stopping rules.

    Attributes:
        target_errors: infinite if a point never stops on errors.
        target_ber: a curve stops after a point whose BER is under it.
    """

    snr_db: tuple[float, ...]
    max_frames: int
    target_errors: float
    target_ber: float


@dataclass(frozen=True, eq=False)
class Curve:
    """One demapper in one scenario, over SNR."""

    job: Job
    budget: Budget

    @property
    def info(self) -> CurveInfo:
        """What is stored about it."""
        return self.job.info


def digest(value: Any) -> str:
    """Return a short digest of plain data, or of an array rounded so that its last bits do not matter."""
    if isinstance(value, np.ndarray):
        value = [value.shape, hashlib.sha256((np.round(value, 8) + 0j).tobytes()).hexdigest()]
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:12]


class Scenarios:
    """Resolves settings into curves, reading each file and designing each constellation only once."""

    def __init__(self) -> None:
        self._built: dict[str, Any] = {}

    def curve(self, settings: Settings, receiver: Receiver) -> Curve:
        """Return the curve, or refuse whatever its link would refuse."""
        _check_code(settings, receiver)
        constellation, correlations = self._arrays(settings)
        framing = Framing(constellation, settings.code, settings.info_bits, settings.codeword_bits)
        receiver = receiver.checked(constellation, correlations[0], settings.backend)
        if "tv" in settings.metrics:
            _check_reference(constellation, correlations[0])
        if not constellation.has_labels and "bit-gmi" in settings.metrics:
            raise InputError(f"bit-gmi needs bits, and {constellation.num_points} points carry none")

        scenario, source = _scenario(settings, constellation, correlations), receiver.source_digest()
        info = CurveInfo(
            # Options at their defaults stay out, so that a demapper can gain one and still resume.
            key=digest([scenario, str(receiver), source]),
            scenario=scenario,
            demapper=str(receiver),
            options=json.loads(json.dumps(receiver.options, default=repr)),
            source=source,
            demapper_label=receiver.label,
            label=settings.label,
            axis="snr" if settings.ebno is None else "ebno",
            ebno_minus_snr_db=float(framing.snr_to_ebno(0.0)),
            num_blocks=framing.num_blocks,
            packet_bits=framing.packet_bits,
            max_rate=sum(map(math.log2, constellation.sizes)) / constellation.coherence_time,
            code_rate=sum(framing.packet_bits) / framing.num_blocks / constellation.coherence_time,
        )
        job = Job(info, constellation, correlations, receiver, _batch_size(info, constellation))
        return Curve(job, _budget(settings, info))

    def _once(self, build: Any, *args: Any, **kwargs: Any) -> Any:
        key = repr((build, args, kwargs))
        if key not in self._built:
            self._built[key] = build(*args, **kwargs)
        return self._built[key]

    def _arrays(self, s: Settings) -> tuple[Constellation, np.ndarray]:
        constellation = self._once(
            building.build_constellation,
            s.constellation,
            users=s.users,
            coherence_time=s.coherence_time,
            bits=s.bits,
            precoder_type=s.precoder_type,
            axes=s.constellation_axes,
            variable=s.constellation_variable,
        )
        if s.draws > 1 and (_fading(s) != "correlated" or s.angles or s.correlation):
            raise InputError(
                "draws averages over random angles: it needs correlated fading with no angles given"
            )
        shared = {
            name: getattr(s, name) for name in ("antennas", "fading", "gains", "angles", "spacing", "seed")
        }
        correlations = [
            self._once(
                building.build_correlation,
                constellation.num_users,
                file=s.correlation,
                axes=s.correlation_axes,
                variable=s.correlation_variable,
                spread_deg=s.spread_deg,
                draw=draw,
                **shared,
            )
            for draw in range(s.draws)
        ]
        return constellation, np.stack(correlations)


def _fading(s: Settings) -> str:
    implied = any(value is not None for value in (s.angles, s.spacing, s.spread_deg, s.correlation))
    return s.fading or ("correlated" if implied else "uncorrelated")


def _check_code(s: Settings, receiver: Receiver) -> None:
    for name, codes in {
        "info_bits": ("turbo", "ldpc"),
        "decoder_iter": ("turbo", "ldpc"),
        "passes": ("turbo", "ldpc"),
        "codeword_bits": ("ldpc",),
        "decoder": ("turbo",),
    }.items():
        if s.code not in codes and getattr(s, name) != Settings.model_fields[name].default:
            raise InputError(f"{name.replace('_', '-')} needs the code {' or '.join(codes)}, got {s.code}")
    if s.code != "none" and not receiver.is_soft:
        raise InputError(f"{receiver} gives only hard decisions, and a decoder needs LLRs: add --code none")


def _check_reference(constellation: Constellation, correlation: np.ndarray) -> None:
    try:
        Receiver("exact").checked(constellation, correlation, "auto")
    except InputError as error:
        raise InputError(f"the metric tv needs the exact marginals, but {error}") from None


def _scenario(s: Settings, constellation: Constellation, correlations: np.ndarray) -> dict[str, Any]:
    """Return the settings that the counts depend on, the same however they were spelled."""
    name = s.constellation.lower() if s.constellation.lower() in building.CONSTELLATIONS else None
    scattering = _fading(s) == "correlated" and s.correlation is None
    return {
        "users": constellation.num_users,
        "coherence_time": constellation.coherence_time,
        "antennas": correlations.shape[-1],
        "user_bits": _collapsed(constellation.user_bits) if constellation.has_labels else None,
        "constellation": name or Path(s.constellation).name,
        "constellation_digest": None if name in ("cube-split", "pilot") else digest(constellation.points),
        "precoder_type": s.precoder_type,
        "fading": _fading(s),
        "gains": _collapsed(s.gains or (1.0,)),
        "angles": s.angles and list(s.angles),
        "spacing": _or(s.spacing, building.DEFAULT_SPACING) if scattering else None,
        "spread_deg": _or(s.spread_deg, building.DEFAULT_SPREAD_DEG) if scattering else None,
        "draws": s.draws,
        "correlation": s.correlation and Path(s.correlation).name,
        "correlation_digest": s.correlation and digest(correlations),
        "code": s.code,
        "info_bits": None if s.code == "none" else s.info_bits,
        "codeword_bits": _or(s.codeword_bits, 3 * s.info_bits) if s.code == "ldpc" else None,
        "decoder": s.decoder if s.code == "turbo" else None,
        "decoder_iter": _or(s.decoder_iter, {"turbo": 10, "ldpc": 20}.get(s.code)),
        "passes": s.passes,
        "backend": s.backend,
        "precision": s.precision,
        "metrics": [metric for metric in s.metrics if metric != "ser"],
        "seed": s.seed,
    }


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _collapsed(per_user: tuple[Any, ...]) -> Any:
    return per_user[0] if len(set(per_user)) == 1 else list(per_user)


def _budget(s: Settings, info: CurveInfo) -> Budget:
    points = s.snr or as_list(DEFAULT_SNR)
    if s.ebno is not None:
        points = [ebno - info.ebno_minus_snr_db for ebno in s.ebno]
    for snr in points:
        checks.number("the SNR in dB", snr, MIN_SNR_DB, MAX_SNR_DB)
    enough = math.ulp(0) if s.snr or s.ebno else DEFAULT_SNR_TARGET_BER  # Only 0 is under ulp(0).
    if info.scenario["metrics"]:  # Rates go on changing where errors have ended.
        enough = 0.0
    return Budget(
        snr_db=tuple(sorted({round(snr, 6) + 0.0 for snr in points})),
        max_frames=math.ceil(s.max_frames / s.draws) * s.draws,
        target_errors=s.target_errors or math.inf,
        target_ber=_or(s.target_ber, enough),
    )


def _batch_size(info: CurveInfo, constellation: Constellation) -> int:
    """Return a power of two that hides the cost of a call, yet keeps a batch short and its memory small."""
    hypotheses = sum(constellation.sizes)
    if info.family == "exact" or "tv" in info.scenario["metrics"]:
        hypotheses = max(hypotheses, math.prod(constellation.sizes) // 16)
    frames = min(2**23 // (hypotheses * info.num_blocks), 64 if info.scenario["code"] == "none" else 16)
    return 1 << max(frames // info.scenario["draws"], 1).bit_length() - 1
