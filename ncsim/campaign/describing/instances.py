"""What the user's instances fix: sizes, points and statistics. A setting that contradicts them is refused."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import ncsim
from ncsim.campaign.describing.settings import MATRICES, SCATTERING, Settings
from ncsim.catalog.channels import ChannelSpec
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.spec import Spec
from ncsim.catalog.values import spell
from ncsim.constellations.constellation import Constellation
from ncsim.fading.correlation import is_uncorrelated, user_gains
from ncsim.support import InputError

_POINTS = ("constellation", "constellation_axes", "constellation_variable", "precoder_type", "signal_dim")
_FADING = ("fading", "gains", "draws", *SCATTERING, *MATRICES)


def with_sizes(s: Settings, own: Sequence[Spec], beside: Sequence[Spec]) -> Settings:
    """Return the settings with the sizes of a curve's ``own`` instances, and of those ``beside`` it for the rest."""
    given, fixed_by = _given(s), dict[str, str]()
    for part in (*own, *beside):
        for name, value in _sizes(part).items():
            if name not in given:
                given[name], fixed_by[name] = value, f"for {part.label}"
            spread = given[name] * len(value) if name == "bits" and len(given[name]) == 1 else given[name]
            # The parts of a link may differ in precision.
            if spread != value and part in own and (name != "precision" or name not in fixed_by):
                raise InputError(
                    f"{name.replace('_', '-')} is {spell(given[name])} {fixed_by.get(name, 'in the settings')}, but "
                    f"{part.label} is built for {spell(value)}: change one of them, or leave the setting out"
                )
    return s.model_copy(update={name: given[name] for name in fixed_by})


def with_points(
    s: Settings, parts: Sequence[Spec], strict: bool, build: Callable[[Settings], Constellation]
) -> Settings:
    """Return the settings with the points of these links or demappers, by name if the settings build the same.

    If ``strict``, settings that name other points are refused. Else they win.
    """
    named = any(name in _given(s) for name in _POINTS)
    if not parts or (named and not strict):
        return s
    points = _agreed(parts, _points_of, "constellation")
    try:
        if _same(build(s).points, points.points):
            return s
    except InputError:
        if named:
            raise
    if named:
        raise InputError(
            f"{parts[0].label} is built for other points than the constellation: leave that setting out"
        )
    return s.model_copy(update={"constellation": points})


def with_fading(
    s: Settings, parts: Sequence[Spec], strict: bool, build: Callable[[Settings], np.ndarray]
) -> Settings:
    """As :func:`with_points`, for the correlation of these channels or demappers."""
    named = [name for name in _FADING if name in _given(s)]
    if not parts or (named and not strict):
        return s
    matrices = _agreed(
        parts, lambda part: np.asarray(part.arguments().get("correlation", part.correlation)), "correlation"
    )
    if named and not _same(build(s), matrices[None]):
        listed = ", ".join(name.replace("_", "-") for name in named)
        raise InputError(
            f"{parts[0].label} is built with another correlation than {listed} gives: leave that out"
        )
    if named:
        return s
    gains = np.array([float(f"{gain:.12g}") for gain in user_gains(matrices)])
    shapes = {} if is_uncorrelated(matrices) else {"correlation": matrices / gains[:, None, None]}
    return s.model_copy(update={"gains": tuple(gains.tolist())} | shapes)


def mismatch(
    demapper: DemapperSpec,
    channel: ChannelSpec,
    draws: int,
    correlation: np.ndarray,
    blocks: int,
    time: int,
    precision: str,
) -> list[str]:
    """Return what an instance assumes wrongly of the channel: "correlation", "channel", both or neither."""
    if (own := demapper.instance) is None:
        return []
    true, sizes = channel.build(correlation, precision), (blocks, time)
    wrong = ["correlation"] * (draws > 1 or not _same(np.asarray(own.correlation), true.correlation))
    if demapper.tracks:
        own.check_link(true, blocks)
        known = true.independent_blocks or true.block_factor(*sizes) is not None
        if not (known and _same(own.channel.checked_factor(*sizes), true.checked_factor(*sizes))):
            wrong.append("channel")
    return wrong


def _points_of(layer: Any) -> Constellation:
    """Return the points that a link or a demapper has now."""
    return (layer.mapper if isinstance(layer, ncsim.Link) else layer).fixed_points


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two arrays differ by no more than rounding."""
    tolerance = max(1e-11, *(10 * float(np.finfo(array.dtype).eps) for array in (a, b)))
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


def _given(s: Settings) -> dict[str, Any]:
    return {name: value for name, value in s.given().items() if value is not None}


def _sizes(part: Spec) -> dict[str, Any]:
    layer, sizes = part.instance, {}
    if part.kind == "demapper":
        points = layer.constellation
        sizes = {"coherence_time": points.coherence_time} | (
            {"bits": points.user_bits} if points.has_labels else {}
        )
    if isinstance(layer, ncsim.Channel | ncsim.Demapper):
        sizes = {"users": layer.correlation.shape[0], "antennas": layer.correlation.shape[1]} | sizes
    return sizes | ({"precision": layer.precision} if hasattr(layer, "precision") else {})


def _agreed(parts: Sequence[Spec], read: Callable[[Any], Any], what: str) -> Any:
    first, *others = (read(part.instance) for part in parts)
    if not all(_same(getattr(other, "points", other), getattr(first, "points", first)) for other in others):
        raise InputError(
            f"{' and '.join(part.label for part in parts)} differ in their {what}: give the {what} for the demappers "
            "beside them, in curve=[...] tables, or compare whole links with link={...}"
        )
    return first
