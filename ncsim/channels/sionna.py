"""Any of Sionna's channel models, on an OFDM grid."""

import functools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog.channels import GRID_OPTIONS
from ncsim.catalog.entry import Option
from ncsim.channels.base import Channel
from ncsim.channels.drops import Drops, as_source
from ncsim.channels.paths import Paths
from ncsim.fading import ofdm
from ncsim.fading.correlation import (
    is_uncorrelated,
    read_only_correlation,
    square_roots,
    uncorrelated,
    user_gains,
)
from ncsim.layers.base import serializable
from ncsim.layers.settings import Setting
from ncsim.support import InputError, checks, notices

# Interference that is left out gets a warning once it reaches this share of the noise.
_NEGLIGIBLE = 0.1
# With fewer stored drops than this for each dimension, their covariance would tell a receiver the drops themselves.
_DROPS_A_RANK, _MEASURED_FRAMES = 8, 1024


@serializable
class SionnaChannel(Channel):
    """Puts each frame on an OFDM grid, a block to a tile, and fades it with a new draw of ``model``.

    The model is read as the channel is built: after changing it, assign it again. To save a link, or to name the
    channel in a campaign, create the model in the constructor of a subclass.

    Args:
        model: a ``ChannelModel`` with single-antenna users: K of them, or one, which is drawn for each user apart.
            Or stored paths: a ``CIRDataset``, or the pair ``(gains, delays)`` that a model or a ray tracer returns.
        correlation: ``uncorrelated(K, N, gains)``. Each user is scaled to that mean gain, whatever the model's path
            loss. By default the sizes are the model's, and the gains 1.
        downlink: whether the model was built for the downlink. The uplink then follows by reciprocity.
        scale_drops: whether each user is scaled so in each of several topologies or stored drops, and not only over
            all. By default it is, unless stored drops differ no more than fast fading would make them.
        subcarrier_khz: the subcarrier spacing. A symbol lasts 15/14 of its inverse, as in 5G.
        tile: the ``(symbols, subcarriers)`` of a block; by default the shape that loses least.
        num_symbols, num_subcarriers: the grid; by default a slot, as wide as the frame needs.
        allowance: whether a link adds the signal that varies within a tile to its demapper's noise.
        **kwargs: see ``Channel``.

    Attributes:
        correlation: the model's, estimated from fixed draws.
    """

    model: Setting[Any] = Setting(as_source)
    downlink = Setting(checks.flag)
    scale_drops = Setting(Option(None, checks.flag).clean)
    subcarrier_khz = Setting(GRID_OPTIONS["subcarrier_khz"].clean)
    tile = Setting(GRID_OPTIONS["tile"].clean)
    num_symbols = Setting(GRID_OPTIONS["num_symbols"].clean)
    num_subcarriers = Setting(GRID_OPTIONS["num_subcarriers"].clean)
    allowance = Setting(GRID_OPTIONS["allowance"].clean)

    def __init__(
        self,
        model: Any,
        correlation: ArrayLike | None = None,
        *,
        downlink: bool = False,
        scale_drops: bool | None = None,
        subcarrier_khz: float = 30,
        tile: ofdm.Tile | None = None,
        num_symbols: int = 14,
        num_subcarriers: int | None = None,
        allowance: bool = True,
        **kwargs: Any,
    ) -> None:
        model = type(self).model.check("model", model)
        if correlation is None:
            probe = Drops(model, None, 2, 30, downlink=downlink, traceable=False)
            correlation = uncorrelated(*probe.every_row(np.random.default_rng(0))[0].shape[1:3])
        super().__init__(correlation, **kwargs)
        self._given, self._warned_of = read_only_correlation("correlation", correlation), 0.0
        self.model, self.downlink, self.subcarrier_khz, self.tile = model, downlink, subcarrier_khz, tile
        self.num_symbols, self.num_subcarriers, self.allowance = num_symbols, num_subcarriers, allowance
        self.scale_drops = scale_drops

    @cached_property
    def correlation(self) -> np.ndarray:  # type: ignore[override]
        found = self._paths.survey[0]
        scales = user_gains(self._given) / user_gains(found)
        return read_only_correlation("correlation", found * scales[:, None, None])

    def response(self, rng: np.random.Generator, num_subcarriers: int) -> np.ndarray:
        """Return one frame's h on the grid, ``[K, N, num_symbols, num_subcarriers]``, drawn from ``rng``."""
        gains, delays = self._draw(rng)
        frequencies = np.arange(checks.integer("num_subcarriers", num_subcarriers)) - num_subcarriers // 2
        return gains[..., : self.num_symbols].swapaxes(2, 3) @ np.exp(
            -2j * np.pi * delays[..., None] * frequencies
        )

    def coefficients(self, rng: np.random.Generator, num_blocks: int, coherence_time: int) -> np.ndarray:
        tile = self.tile_for(num_blocks, coherence_time)
        return ofdm.as_blocks(
            self.response(rng, ofdm.width(tile, num_blocks, self.num_symbols)), tile, num_blocks
        )

    def tile_for(self, num_blocks: int, coherence_time: int) -> ofdm.Tile:
        """Return the ``(symbols, subcarriers)`` that the blocks of such a frame take."""
        grid = (self.tile, self.num_symbols, self.num_subcarriers)
        return min(ofdm.fitting_tiles(num_blocks, coherence_time, *grid), key=self._lost_power)

    def lost_share(self, num_blocks: int, coherence_time: int) -> np.ndarray:
        """Return the share of each user's power that varies within a tile, and that no demapper here can use."""
        return self._scattering.lost_share(self.tile_for(num_blocks, coherence_time))

    def extra_noise(self, num_blocks: int, coherence_time: int) -> float:
        lost = float(self.lost_share(num_blocks, coherence_time) @ user_gains(self.correlation))
        return self.allowance * lost / coherence_time

    def block_factor(self, num_blocks: int, coherence_time: int) -> np.ndarray:
        return self._factors(self.tile_for(num_blocks, coherence_time), num_blocks).copy()

    def arguments(self) -> dict[str, Any]:
        model = list(self.model) if isinstance(self.model, tuple) else self.model
        own = {"model": model, "downlink": self.downlink, "scale_drops": self.scale_drops}
        grid = {"correlation": self._given} | {name: getattr(self, name) for name in GRID_OPTIONS}
        return super().arguments() | grid | (own if type(self) is SionnaChannel else {})

    def _revision(self, num_passes: int) -> int:
        self._paths.survey  # noqa: B018
        return self._paths.corrected + self._paths.uneven

    def _draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return one frame's paths, as ``Paths.draw`` does, at the link's antennas and gains."""
        gains, delays = self._paths.draw(rng)
        return (self._mixing @ gains.reshape(*gains.shape[:2], -1)).reshape(gains.shape), delays

    def _covariances(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the paths as ``ofdm.block_factor`` takes them, from the frames that gave the correlation."""
        for gains, delays in (each for _, sets in self._paths.surveyed() for each in sets):
            samples = gains[..., : self.num_symbols].transpose(0, 2, 3, 1)
            yield delays, samples @ samples.conj().swapaxes(2, 3)

    @cached_property
    def _factors(self) -> Callable[[ofdm.Tile, int], np.ndarray]:
        return functools.lru_cache(4)(self._factor)

    def _factor(self, tile: ofdm.Tile, num_blocks: int) -> np.ndarray:
        """A model's paths are uncorrelated, but stored ones keep their phases, so there the frames are measured."""
        factor = ofdm.block_factor(self._covariances(), tile, num_blocks)
        drops = len(self.model[0]) if isinstance(self.model, tuple) else 0
        if drops < _DROPS_A_RANK * factor.shape[2]:
            return factor
        basis, rng, total = np.linalg.qr(factor)[0], np.random.default_rng(0), 0.0
        for _ in range(_MEASURED_FRAMES):
            grid = self.response(rng, ofdm.width(tile, num_blocks, self.num_symbols))
            seen = basis.conj().swapaxes(1, 2) @ ofdm.as_blocks(grid, tile, num_blocks).mean(axis=2).swapaxes(
                0, 1
            )
            total += seen @ seen.conj().swapaxes(1, 2) / (_MEASURED_FRAMES * seen.shape[2])
        return basis @ square_roots(total / user_gains(self._given)[:, None, None])

    def _check_settings(self) -> None:
        if not is_uncorrelated(self._given):
            raise InputError(
                f"{type(self).__name__} has its model's spatial correlation: pass ncsim.uncorrelated(K, N, gains)"
            )
        (first, _), (again, _) = (self._paths.draw(np.random.default_rng(0)) for _ in range(2))
        if first.shape[1] != self._given.shape[1]:
            raise InputError(
                f"the model has {first.shape[1]} receive antennas, but the correlation is for N={self._given.shape[1]}"
            )
        if not np.array_equal(first, again, equal_nan=True):
            raise InputError(
                f"the draws of {type(self.model).__name__} do not follow the frame's seed: draw from Sionna's "
                "config.tf_rng, np_rng or py_rng on each call, outside any tf.function, and keep no state"
            )

    @cached_property
    def _paths(self) -> Paths:
        grid = (len(self._given), self.num_symbols, self.subcarrier_khz)
        return Drops(self.model, *grid, downlink=self.downlink, scale=self.scale_drops)

    @cached_property
    def _mixing(self) -> np.ndarray:
        """``[K, N, N]``, from the model's antennas to the link's."""
        scaled = self._paths.levels is not None
        return np.sqrt(self._given / (1 if scaled else user_gains(self._paths.survey[0])[:, None, None]))

    @cached_property
    def _scattering(self) -> ofdm.Scattering:
        return self._paths.survey[1]

    @cached_property
    def _lost_power(self) -> Callable[[ofdm.Tile], float]:
        scattering, gains = self._scattering, user_gains(self.correlation)
        return functools.cache(lambda tile: float(scattering.lost_share(tile) @ gains))

    def _receive(self, symbols: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
        def warn(no: ArrayLike, x: ArrayLike) -> list[np.ndarray]:
            self._warn_of_leakage(
                np.asarray(no) * symbols.shape[-1], np.any(x, axis=-1).mean() if np.size(x) else 0
            )
            return []

        y = super()._receive(symbols, no, seeds)
        if tf.executing_eagerly():
            warn(no, symbols)
        else:
            tf.numpy_function(warn, [no, symbols], [])
        return y

    def _warn_of_leakage(self, inverse_snr: np.ndarray, sending: float) -> None:
        leaked = self._scattering.leaked_share() @ user_gains(self.correlation)
        if leaked != self._warned_of and np.any(
            (inverse_snr > 0) & (leaked * sending > _NEGLIGIBLE * inverse_snr)
        ):
            self._warned_of = leaked
            notices.warn(
                f"above an SNR of {10 * np.log10(_NEGLIGIBLE / leaked / sending):.1f} dB, the interference between "
                "subcarriers, which is not modelled, would come within 10 dB of the noise: such points are too good. "
                "A larger subcarrier_khz lowers it for fast users, and a smaller one for long delays"
            )
