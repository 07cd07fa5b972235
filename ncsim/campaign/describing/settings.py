"""Every setting of a curve, spelled out once: Python arguments, TOML keys and flags all come from here."""

import functools
import operator
import os
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, ValidationInfo

from ncsim.campaign.describing import building
from ncsim.catalog import codes, framing, metrics, reuse_rules
from ncsim.catalog import demappers as catalog
from ncsim.catalog.channels import CHANNELS, DEFAULT_CHANNEL, ChannelSpec
from ncsim.catalog.codes import CodeSpec
from ncsim.catalog.constellations import CONSTELLATIONS, DEFAULT_BITS
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.entry import MAX_ITERATIONS
from ncsim.catalog.metrics import MetricSpec
from ncsim.catalog.spec import Spec
from ncsim.catalog.traffic import FRAME_GAINS, MAX_SHADOWING_DB, ActivitySpec, Traffic, crc_length
from ncsim.catalog.values import Dotted, as_list, literal, marked, spell, split_list
from ncsim.constellations.constellation import Constellation, as_constellation
from ncsim.fading.correlation import as_correlation
from ncsim.support import InputError, checks

METRICS = metrics.FLAGS
MAX_FRAMES = 10**12
MAX_DRAWS = 100
MAX_LABEL_LENGTH = 200
#: The settings that describe the spatial correlation, and what a receiver can assume besides a channel's options.
SCATTERING = ("angles", "spacing", "spread_deg")
MATRICES = ("correlation", "correlation_axes", "correlation_variable")
ASSUMED = ("noise_db", "fading", "gains", *SCATTERING, *MATRICES)
#: The rules that stop a point or a curve early.
TARGETS = ("target_errors", "target_ber", "target_bler")
#: The settings that no sweep takes, and the keys that belong to a whole run and to no curve.
NOT_SWEPT = ("snr", "ebno", "max_frames", *TARGETS, "label", "metrics")
_OF_A_RUN = ("find", "within", "out", "per_user", "workers", "scheduler", "sweep")
#: The letters that stand for a curve's sizes.
SYMBOLS = {"users": "K", "coherence_time": "T", "antennas": "N", "user_bits": "B"}
DEFAULT_SNR = "-2:0.5:20"
DEFAULT_SNR_TARGET_BER = 1e-4
#: The defaults of a search. It starts at the middle SNR, and the user's parts are tried at all three.
SEARCH_SNR, SEARCH_FRAMES = (-6.0, 2.0, 10.0), 100_000

Check = Callable[[str, Any], Any]


def integer(low: int, high: int) -> Check:
    """Return the check of a whole number, which may be spelled ``1e6``."""

    def check(name: str, value: Any) -> int:
        value = _single(name, value)
        if isinstance(value, Dotted):
            raise InputError(
                f"{name} is a count, and {value:.3f} may mean {1000 * value:.0f} or {value:g}: write it without a point"
            )
        whole = isinstance(value, float) and value.is_integer()
        return checks.integer(name, int(value) if whole else value, low, high)

    return check


def number(low: float, high: float) -> Check:
    """Return the check of a number."""
    return lambda name, value: checks.number(name, _single(name, value), low, high)


def _word(known: Iterable[str]) -> Check:
    def check(name: str, value: Any) -> str:
        return checks.choice(name, str(_single(name, value)).lower().replace("_", "-"), known)

    return check


def text(name: str, value: Any) -> str:
    """Check a name or a path."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or not value.strip() or any(char < " " for char in value):
        raise InputError(f"{name} must be one line of text, got {value!r}. In TOML, write paths with /")
    return value.strip()


def _label(name: str, value: Any) -> str:
    checks.integer(f"the length of {name}", len(text(name, value)), 1, MAX_LABEL_LENGTH)
    return text(name, value)


def _integer_or(word: str, most: int) -> Check:
    def check(name: str, value: Any) -> int | str:
        if not isinstance(value := _single(name, value), str):
            return integer(1, most)(name, value)
        if value.strip().lower() != word:
            raise InputError(f"{name} must be {word} or an integer from 1 to {most}, got {value!r}")
        return word

    return check


def _crc(name: str, value: Any) -> int:
    return crc_length(name, None if spelled(value) == "none" else _single(name, value))


def _single(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) or (isinstance(value, str) and re.search(r",|^[^a-zA-Z]*:", value)):
        listed = value if isinstance(value, str) else ",".join(map(spell, value))
        advice = ". A number has a point as its decimal mark, and nothing between its thousands"
        advice *= isinstance(value, str) and bool(re.fullmatch(r"[-+\d.]+(,\d+)+", listed))
        sweeps = spelled(name) not in (*NOT_SWEPT, *_OF_A_RUN, "version") and not re.search(r",0\d", listed)
        sweep = f". To compare several in a run, write --sweep {shlex.quote(f'{name}={listed}')} instead, or list them"
        raise InputError(
            f"{name} takes one value, got {listed}{advice}" + f"{sweep} under [sweep] in a file" * sweeps
        )
    return marked(value) if isinstance(value, str) and value.lower() != "none" else value


def _part(kind: type[Spec]) -> Check:
    """Return the check of one part. Text stays text."""

    def check(name: str, value: Any) -> str | Spec:
        if isinstance(value, list | tuple) or (isinstance(value, str) and len(split_list(value)) > 1):
            _single(name, as_list(value))
        spec = kind.parse("none" if value is None else value)
        if not spec.options and spec.target is None:
            return spec.name
        return value.strip() if isinstance(value, str) else spec

    return check


def _points(name: str, value: Any) -> str | Constellation:
    if hasattr(value, "freeze"):
        raise InputError(f"{name} takes fixed points: pass its freeze(), or the link that holds it as link=")
    return as_constellation(value) if isinstance(value, Constellation | np.ndarray) else text(name, value)


def _matrices(name: str, value: Any) -> str | np.ndarray:
    if isinstance(value, str | os.PathLike) or np.isscalar(value):
        return text(name, value)
    matrices = checks.complex_array(name, value)
    return as_correlation(matrices[None])[0] if matrices.ndim == 2 else as_correlation(matrices)


def pairs(name: str, value: Any, form: str) -> list[tuple[Any, Any]]:
    """Return the items of a dict, or of one or more texts of this ``form``."""
    if isinstance(value, Mapping):
        return list(value.items())
    split = [str(item).partition("=") for item in (value if isinstance(value, list | tuple) else [value])]
    if not all(equals for _, equals, _ in split):
        raise InputError(f"write each {name} once, as {form}; got {value!r}")
    return [(key, text) for key, _, text in split]


def levels(name: str, value: Any) -> dict[str, Any]:
    """Return a level for each metric's column, from a dict or from texts."""
    found: dict[str, Any] = {}
    for typed, given in pairs(name, value, "METRIC=X, such as bler=1e-2"):
        column = metrics.column_of(str(typed).strip())
        level = literal(given) if isinstance(given, str) else given
        if found.setdefault(column.lower() if column.lower() in metrics.METRICS else column, level) != level:
            raise InputError(f"{typed} is given two levels: take one for each metric")
    return found


def assumed_key(key: object) -> str:
    """Return a key of ``assume``. Only an option of the user's own channel keeps its capitals."""
    options = [name for entry in CHANNELS.values() for name in entry.options]
    known = [*ASSUMED, *Settings.model_fields, *options]
    return spelled(key) if spelled(key) in known else str(key).strip().replace("-", "_")


def _assumptions(name: str, value: Any) -> dict[str, Any]:
    """Check the values of settings. Any other key is left to the channel, whose option it may be."""
    clean: dict[str, Any] = {}
    for typed, given in pairs("assumption", value or (), "KEY=VALUE, such as noise-db=3"):
        key = assumed_key(typed)
        if key in clean or given is None or (isinstance(given, str) and not given.strip()):
            raise InputError(f"give {name} {typed} once, with a value")
        if key == "noise_db":
            limit = framing.MAX_NOISE_ERROR_DB
            clean[key] = number(-limit, limit)(f"{name}.noise-db", given)
        elif key in ASSUMED:
            clean[key] = getattr(Settings(**{key: given}), key)
        else:
            clean[key] = literal(str(given)) if isinstance(given, str | Dotted) else given
    return clean


def _by_code(flag: str) -> str:
    return f"Default: {', '.join(f'{value} for {name}' for name, value in codes.having(flag).items())}."


def _many(check: Check) -> Check:
    def check_all(name: str, value: Any) -> tuple[Any, ...]:
        if isinstance(value, str) and value.strip().startswith("["):
            value = value.strip().removeprefix("[").removesuffix("]")
        return tuple(check(name, item) for item in as_list(value))

    return check_all


def _set_of(check: Check) -> Check:
    return lambda name, value: tuple(sorted(set(_many(check)(name, value))))


def _metrics(name: str, value: Any) -> tuple[str | MetricSpec, ...]:
    return MetricSpec.listed(_many(lambda name, item: item)(name, value), Settings.model_fields)


def setting(check: Check, default: Any, metavar: str, panel: str, description: str) -> Any:
    """Return the field of one setting. Where its default is ``None``, empty text means that too."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        name = str(info.field_name).replace("_", "-")
        unset = value is None or (isinstance(value, str) and not value.strip())
        return None if unset and default is None else check(name, value)

    field = Field(default, description=description, json_schema_extra={"metavar": metavar, "panel": panel})
    field.metadata.append(PlainValidator(validate))
    return field


def spelled(key: object) -> str:
    """Return a key as a field would spell it."""
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def symbol_hint(key: str) -> str:
    """Return which setting a letter such as N stands for, or "" for any other key."""
    names = {letter: name.removeprefix("user_").replace("_", "-") for name, letter in SYMBOLS.items()}
    return f" For {key.upper()}, write {names[key.upper()]}." if key.upper() in names else ""


def key_name(key: Any, known: Iterable[str]) -> str:
    """Return the field that ``key`` means, whatever its case and dashes, or refuse it with a suggestion."""
    name = spelled(key)
    if name not in known:
        if name in (*_OF_A_RUN, "allow_import", "table"):
            where = "once, as a flag or above any table" if name in _OF_A_RUN else "as a flag"
            raise InputError(f"{key} belongs to a whole run: give it {where}")
        words = [word.replace("_", "-") for word in known]
        hint = symbol_hint(name) or checks.suggestion(name.replace("_", "-"), words)
        raise InputError(f"unknown key {key!r}.{hint or ' The keys are the flags of ncsim run --help.'}")
    return name


def key_names(values: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """Return ``values`` under their fields' names, refusing a key that is given twice."""
    clean: dict[str, Any] = {}
    for key, value in values.items():
        name = key_name(key, known)
        if name in clean:
            raise InputError(f"the key {key!r} is given twice, in different spellings")
        clean[name] = value
    return clean


_decibels = _set_of(number(framing.MIN_SNR_DB, framing.MAX_SNR_DB))
_OPTIONS = ", with options as name(option=value)."
_SIGNAL, _CHANNEL, _LINK, _BUDGET = "Signal", "Channel", "Code and receiver", "Points and budget"
_ACCESS = "Unscheduled users"


class Settings(BaseModel):
    """The settings that a curve can have. Values may be typed as in flags, such as ``snr="0:0.5:4"``."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, validate_default=True)

    # fmt: off
    users: int | None = setting(
        integer(1, checks.MAX_USERS), None, "K", _SIGNAL, f"Users. Default: {building.DEFAULT_USERS}.")
    coherence_time: int | None = setting(
        integer(2, checks.MAX_COHERENCE_TIME), None, "T", _SIGNAL,
        f"Channel uses a block. Default: {building.DEFAULT_COHERENCE_TIME}.")
    bits: tuple[int, ...] | None = setting(
        _many(integer(1, checks.MAX_BITS)), None, "B", _SIGNAL,
        f"Bits a symbol, of all users or of each (4,4,8). Default: {DEFAULT_BITS}; pilot: 4-QAM.")
    constellation: str | Constellation = setting(
        _points, "cube-split", "NAME|FILE", _SIGNAL, f"{', '.join(CONSTELLATIONS)}, or a file.")
    constellation_axes: str | None = setting(
        text, None, "AXES", _SIGNAL, "The order of the axes in the file, such as MT or KMT.")
    constellation_variable: str | None = setting(text, None, "NAME", _SIGNAL, "Which array of the file.")
    precoder_type: int | str = setting(
        _integer_or("random", 2), 1, "1|2|random", _SIGNAL,
        "The precoders that separate the users. Random subspaces serve more users than T.")
    signal_dim: int | None = setting(
        integer(2, checks.MAX_COHERENCE_TIME), None, "D", _SIGNAL, "The dimension of those subspaces. Default: T/2.")

    channel: str | ChannelSpec = setting(
        _part(ChannelSpec), DEFAULT_CHANNEL, "NAME", _CHANNEL, f"{', '.join(CHANNELS)} or module:name{_OPTIONS}")
    antennas: int | None = setting(
        integer(1, checks.MAX_ANTENNAS), None, "N", _CHANNEL,
        f"Receive antennas. Default: {building.DEFAULT_ANTENNAS}.")
    fading: str | None = setting(
        _word(building.FADINGS), None, "NAME", _CHANNEL,
        "uncorrelated (the default), or correlated: local scattering.")
    gains: tuple[float, ...] | None = setting(
        _many(number(1e-12, 1e12)), None, "LIST", _CHANNEL, "Linear gain of all users or of each.")
    angles: tuple[float, ...] | None = setting(
        _many(number(-6.284, 6.284)), None, "LIST", _CHANNEL,
        "Each user's angle in radians. Default: drawn uniformly from the seed.")
    spacing: float | None = setting(
        number(0, 16), None, "X", _CHANNEL,
        f"Antenna spacing in wavelengths. Default: {building.DEFAULT_SPACING}.")
    spread_deg: float | None = setting(
        number(0, 180), None, "X", _CHANNEL,
        f"Angular standard deviation in degrees. Default: {building.DEFAULT_SPREAD_DEG:g}.")
    draws: int = setting(integer(1, MAX_DRAWS), 1, "D", _CHANNEL, "Draws of the angles to average over.")
    correlation: str | np.ndarray | None = setting(
        _matrices, None, "FILE", _CHANNEL, "Your own correlation matrices.")
    correlation_axes: str | None = setting(
        text, None, "AXES", _CHANNEL, "The order of the axes in the file, such as KNN or NNK.")
    correlation_variable: str | None = setting(text, None, "NAME", _CHANNEL, "Which array of the file.")

    activity: float | None = setting(number(0, 1), None, "P", _ACCESS, "A user sends in a frame with probability P.")
    active: int | None = setting(
        integer(0, checks.MAX_USERS), None, "A", _ACCESS, "Exactly A users send, drawn anew in each frame.")
    shadowing_db: float = setting(
        number(0, MAX_SHADOWING_DB), 0, "S", _ACCESS, "Log-normal gains for each user and frame, in dB.")
    frame_gains: str = setting(
        _word(FRAME_GAINS), "estimated", "NAME", _ACCESS,
        "The receiver has the frame's gains estimated, known, or ignored, which takes all for 1.")
    activity_detector: str | ActivitySpec = setting(
        _part(ActivitySpec), "covariance", "NAME", _ACCESS, f"What estimates them: covariance or module:name{_OPTIONS}")
    crc: int = setting(_crc, 0, "6|11|16|24", _ACCESS, "The last bits of a packet are a check. Default: none.")

    demapper: tuple[DemapperSpec, ...] = setting(
        _many(lambda name, value: DemapperSpec.parse(value)), "ep,epak,mmse-sia,pocis", "LIST", _LINK,
        f"Any of {', '.join(catalog.DEMAPPERS)} and module:name; options as in 'ep(num_iter=3)'.")
    code: str | CodeSpec = setting(
        _part(CodeSpec), "turbo", "NAME", _LINK, f"{', '.join(codes.CODES)} or module:name{_OPTIONS}")
    info_bits: int = setting(
        integer(1, 10**6), codes.DEFAULT_INFO_BITS, "k", _LINK,
        f"Information bits of a coded packet. {_by_code('info_bits')}")
    codeword_bits: int | None = setting(
        integer(1, 10**6), None, "n", _LINK, "Bits of a codeword. Default: about 3k.")
    decoder: str = setting(
        _word(codes.DECODERS), "sionna", "NAME", _LINK,
        "The code's decoder: sionna, or the faster compiled. Default: sionna, or compiled with --reuse.")
    decoder_iter: int | None = setting(
        integer(1, MAX_ITERATIONS), None, "I", _LINK, f"Decoder iterations. {_by_code('decoder_iter')}")
    passes: int = setting(integer(1, framing.MAX_PASSES), 1, "P", _LINK, "Passes of detection and decoding.")
    extrinsic_scale: float = setting(
        number(framing.MIN_EXTRINSIC_SCALE, framing.MAX_EXTRINSIC_SCALE), 1, "X", _LINK,
        "Multiplies the LLRs that the decoder gets; about 0.8 suits EP in several passes.")
    assume: dict[str, Any] = setting(
        _assumptions, (), "KEY=VALUE", _LINK,
        "Tell the receiver alone another fading, angles, spread-deg, spacing, gains, correlation or option of the "
        "channel; noise-db=3 tells it a noise variance that is 3 dB too high.")
    backend: str = setting(_word(catalog.BACKENDS), "auto", "NAME", _LINK, f"{', '.join(catalog.BACKENDS)}.")
    precision: str = setting(_word(catalog.PRECISIONS), "single", "NAME", _LINK, "single or double.")
    label: str | None = setting(_label, None, "TEXT", _LINK, "The curve's name in tables and plots.")

    snr: tuple[float, ...] | None = setting(
        _decibels, None, "LIST", _BUDGET, f"SNRs in dB: a list, or start:step:stop. Default: {DEFAULT_SNR}.")
    ebno: tuple[float, ...] | None = setting(_decibels, None, "LIST", _BUDGET, "Eb/N0 in dB, not SNR.")
    max_frames: int = setting(
        integer(1, MAX_FRAMES), 120, "F", _BUDGET,
        f"The most frames of a point. Default: 120, or {SEARCH_FRAMES} with --find.")
    target_errors: int = setting(
        integer(0, MAX_FRAMES), 48, "E", _BUDGET, "A point stops at this many packet errors; 0: never.")
    target_ber: float | None = setting(
        number(0, 1), None, "X", _BUDGET,
        "A curve stops after a point under this BER; 0: never. "
        f"Default: {DEFAULT_SNR_TARGET_BER:g} on the default SNRs, else a point without errors; "
        "with --metrics beyond the errors, never.")
    target_bler: float | None = setting(
        number(0, 1), None, "X", _BUDGET, "The same for the packet error rate, in place of that default.")
    reuse: int | str = setting(
        _integer_or("auto", reuse_rules.MAX_REUSE), 1, "R|auto", _BUDGET,
        "Each detected block serves R packets, which reaches rare errors sooner.")
    metrics: tuple[str | MetricSpec, ...] = setting(
        _metrics, "ser", "LIST", _BUDGET, f"What to measure and plot: {', '.join(METRICS)}, or module:name.")
    seed: int = setting(integer(0, checks.MAX_SEED), 0, "S", _BUDGET, "Fixes every random draw.")
    # fmt: on

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**key_names(values, type(self).model_fields))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(str(first.get("ctx", {}).get("error", first["msg"]))) from None
        if self.snr is not None and self.ebno is not None:
            raise InputError("give the points as snr or as ebno, not both")

    @property
    def kind_of_fading(self) -> str:
        """``fading``, also where the other settings only imply it."""
        implied = any(getattr(self, name) is not None for name in (*SCATTERING, "correlation"))
        return self.fading or ("correlated" if implied else "uncorrelated")

    @property
    def traffic(self) -> Traffic | None:
        """The law of the frames' gains, unless all are 1."""
        found = Traffic(self.activity, self.active, self.shadowing_db)
        return None if found == Traffic() else found

    def parts(self, kind: str) -> tuple[Spec, ...]:
        """Return the demappers, the code, the channel, the activity detector, or the user's own "metrics"."""
        if kind == "metrics":
            return tuple(each for each in self.metrics if isinstance(each, Spec))
        others: dict[str, Spec] = {
            "code": CodeSpec.parse(self.code),
            "channel": ChannelSpec.parse(self.channel),
            "activity_detector": ActivitySpec.parse(self.activity_detector),
        }
        return self.demapper if kind == "demapper" else (others[kind],)

    def given(self) -> dict[str, Any]:
        """Return the settings that were set, without the defaults."""
        return {
            name: getattr(self, name) for name in type(self).model_fields if name in self.model_fields_set
        }


def overlay(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """Return what ``above`` leaves in force of ``below``; ``snr`` and ``ebno`` replace each other."""
    hidden = set(above) | ({"snr", "ebno"} if {"snr", "ebno"} & set(above) else set())
    hidden |= {f"assume.{key}" for key in _assumptions("assume", above.get("assume", ()))}
    return {name: value for name, value in below.items() if name not in hidden}


def assuming(*tables: dict[str, Any]) -> dict[str, Any]:
    """Return the assumptions of all these tables of settings as one more table. The later ones win."""
    each = [_assumptions("assume", table.get("assume", ())) for table in tables]
    return {"assume": functools.reduce(operator.or_, each)} if any(each) else {}
