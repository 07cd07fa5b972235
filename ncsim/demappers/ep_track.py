"""EP that tracks the channel from block to block.

User k's channel in block b is ``L g[b]``, and each direction of g is ``U a`` over the frame, with white a. Each block
holds a *site*, a Gaussian that stands for what it has heard of g. The smoother sums the sites of all other blocks into
the block's *cavity*. That acts like one more channel use, in which the user sends a 1 and g is seen alone.

Until the last iteration the cavity is *loose*: its mean holds only up to a complex factor, so that each block judges
the phase for itself.
"""

import functools
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog import demappers as catalog
from ncsim.channels.base import Channel
from ncsim.channels.sionna import SionnaChannel
from ncsim.demappers import gaussian
from ncsim.demappers.ep import EPDemapper, divide, moments
from ncsim.demappers.gaussian import User
from ncsim.demappers.message_passing import Message
from ncsim.fading.correlation import is_uncorrelated, read_only_correlation
from ncsim.fading.windows import OWN_SHARE, SITE_DAMPING, TOLERATED_SCATTER, Windows, in_windows, looseness
from ncsim.kernels.model import SignalModel
from ncsim.kernels.recipes import Kernel
from ncsim.layers.base import serializable
from ncsim.layers.settings import Setting
from ncsim.layers.trainable import Points
from ncsim.support import InputError
from ncsim.support.overrides import overrides


class _Assumed(Setting[Any]):
    """Reads as the channel's correlation, until another is assigned."""

    def __get__(self, layer: Any, owner: type | None = None) -> np.ndarray:
        own = super().__get__(layer)
        return layer.channel.correlation if own is None else own


def _channel(name: str, value: object) -> Channel:
    if not isinstance(value, Channel):
        raise InputError(f"{name} must be the Channel that the receiver assumes, got {type(value).__name__}")
    return value


@serializable
class EPTrackDemapper(EPDemapper):
    """Expectation propagation (EP) that tracks the channel from block to block. It needs no pilots.

    It has one more factor than ``EPDemapper``: the Gaussian prior that ties a user's blocks together.
    ``y`` is ``[..., blocks, T, N]``, and each leading index is a frame. With independent blocks it is EP.

    Args:
        constellation: a ``Constellation`` or a ``TrainableConstellation``. A user's points need a mean other than 0,
            which fixes the phase.
        channel: the model that the receiver assumes. It gives ``correlation`` and ``block_factor``, and is never
            drawn from. To assume another spatial correlation than its own, assign ``correlation``.
        num_iter, damping, **kwargs: see ``EPDemapper``.
    """

    catalog_name = "ep-track"
    needs_channel = True
    _constant_specs = (
        tf.TensorSpec([None] * 4, tf.complex128),
        tf.TensorSpec([None, None], tf.int64),
        tf.TensorSpec([None], tf.int64),
    )

    channel = Setting(_channel)
    correlation = _Assumed(lambda name, value: value if value is None else read_only_correlation(name, value))

    def __init__(
        self,
        constellation: Points,
        channel: Channel,
        num_iter: int = 6,
        damping: ArrayLike = 0.9,
        **kwargs: Any,
    ) -> None:
        correlation = _channel("channel", channel).correlation
        super().__init__(constellation, correlation, num_iter=num_iter, damping=damping, **kwargs)
        self.channel, self.correlation = channel, None

    def _check_settings(self) -> None:
        self._tracker.untrack(self.channel)  # Its weights are not the receiver's.
        self._checked_correlation = self.correlation
        super()._check_settings()
        if not isinstance(self.channel, SionnaChannel) and not overrides(self.channel, "block_factor"):
            self.channel.checked_factor(1, 1)

    @property
    def needs_frames(self) -> bool:  # type: ignore[override]
        return not self.channel.independent_blocks

    def arguments(self) -> dict[str, Any]:
        inherited = {name: value for name, value in super().arguments().items() if name != "correlation"}
        return inherited | {"channel": self.channel}

    def check_link(self, channel: object, num_blocks: int) -> None:
        """Refuse frames of this length that it cannot track, or that ``channel`` puts elsewhere on the grid."""
        self._constants(num_blocks)
        frame, both = (num_blocks, self.constellation.coherence_time), (channel, self.channel)
        grids = [(one.tile_for(*frame), one.num_symbols) for one in both if isinstance(one, SionnaChannel)]
        if len(set(grids)) > 1:
            raise InputError(
                f"the channel has the tile and num_symbols {grids[0]}, but the one that ep-track assumes has "
                f"{grids[1]}: give both the same"
            )

    def _revision(self, num_passes: int) -> int:
        return int(self.needs_frames and self.num_iter > 1)

    @tf.autograph.experimental.do_not_convert
    def _constants(self, frame_blocks: int) -> Windows:
        """Return the windows of such a frame. The channel is asked each time, since it may have changed."""
        if self._checked_correlation is not self.correlation:
            self._drop_derived()
            self._check_settings()
        frame_blocks = frame_blocks if self.needs_frames else 1
        catalog.check_frame(self.constellation, self.correlation, frame_blocks)
        factor = self.channel.checked_factor(frame_blocks, self.constellation.coherence_time)
        return _windows(factor.tobytes(), factor.shape)

    @cached_property
    def model(self) -> SignalModel:
        """The model in which L has the eigenvectors of the correlation as its columns."""
        model = EPDemapper.model.func(self)  # type: ignore[attr-defined]
        values, vectors = np.linalg.eigh(model.correlation)
        return model._replace(roots=vectors * np.sqrt(np.maximum(values, 0))[:, None])

    @cached_property
    def _form_model(self) -> SignalModel:
        return self.model  # The means of the cavities forbid the reduction for N > T.

    def _kernel(self) -> Kernel:
        from ncsim.kernels.ep_track import Tracker

        tracker, ep = Tracker(self.model, self._fixed_damping), super()._kernel()

        def run(*given: Any) -> tuple[np.ndarray, ...]:
            windows = Windows(*given[6:])
            return tracker(*given[:3], windows, *given[4:6]) if len(windows.homes) > 1 else ep(*given[:6])

        return run

    def _tensorflow_form(
        self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor, *windows: tf.Tensor
    ) -> tf.Tensor:
        model, (num_users, n, _) = self.model, self.model.roots.shape
        points = tf.pad(self.points_in_double(), [[0, 0], [0, 0], [0, 1]], constant_values=1)
        users = gaussian.users(model.with_pilot(), points)
        shared, (start, sweep) = is_uncorrelated(model.correlation), self._schedule(y, no, log_prior)

        def iterate(iteration: tf.Tensor, state: Any, sites: tf.Tensor) -> tuple[Any, ...]:
            cavities, new = _cavities(sites, Windows(*windows), shared), []
            loose = gaussian.as_complex(tf.gather(looseness(self.num_iter), iteration))

            def update(
                k: int, user: User, incoming: Message, prior: tf.Tensor, _: Any
            ) -> tuple[Any, Message]:
                p, q = gaussian.project(user, gaussian.cholesky(incoming.covariance), incoming.mean)
                known, shift = _loosened(cavities[:, k], loose)
                # The pilot adds the cavity, less the prior CN(0, I) that the fit has anyway.
                piloted = users[k]._replace(own_lift=model.piloted_lift[k])
                pilot = tf.pad(known - np.eye(n), [[0, 0], [p.shape[-1], 0], [p.shape[-1], 0]])
                both = tf.pad(p, [[0, 0], [0, n], [0, n]]) + pilot, tf.concat([q, shift], 1)
                fit = gaussian.fit(piloted, *both)
                log_pmf = tf.nn.log_softmax(prior + fit.log_likelihood)
                z, s = moments(piloted, fit, gaussian.as_complex(tf.exp(log_pmf)))
                new.append(_site(z[:, -n:], s[:, -n:, -n:], known, shift, shared))
                return log_pmf, divide(user, z[:, :-n], s[:, :-n, :-n], p, q)

            state = sweep(iteration, state, update)
            weight = tf.where(iteration > 0, np.complex128(SITE_DAMPING), 1)
            return iteration + 1, state, sites + weight * (tf.stack(new, 1) - sites)

        return self._iterated(iterate, start, tf.zeros([tf.shape(y)[0], num_users, 2, n], tf.complex128))


@functools.lru_cache(maxsize=8)
def _windows(factor: bytes, shape: tuple[int, ...]) -> Windows:
    return in_windows(np.frombuffer(factor, complex).reshape(shape))


def _loosened(cavity: tf.Tensor, loose: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the precision matrix and the shift, once the other blocks' covariance has gained ``loose m m^H``."""
    precision, mean = cavity[:, 0], cavity[:, 1, :, None]
    weighted = (precision[..., None] - 1) * mean
    energy, outer = tf.linalg.adjoint(mean) @ weighted, weighted @ tf.linalg.adjoint(weighted)
    known = tf.linalg.diag(precision) - loose * outer / (1 + loose * energy)
    return known, known @ mean


def _site(mean: tf.Tensor, spread: tf.Tensor, known: tf.Tensor, shift: tf.Tensor, shared: bool) -> tf.Tensor:
    """Divide the posterior of g by the cavity. A negative precision counts as positive, as in EP's messages."""
    n = mean.shape[1]
    both = tf.math.real(tf.linalg.diag_part(tf.stack([spread, np.eye(n) - known @ spread])))
    variance, explained = tf.unstack(both @ (np.ones((n, n)) if shared else np.eye(n)))
    precision = gaussian.as_complex(tf.abs(explained / variance))
    site = tf.stack([precision, precision * mean[..., 0] + (known @ mean - shift)[..., 0]], 1)
    return gaussian.finite_or(0.0, site)


def _cavities(sites: tf.Tensor, windows: Windows, shared: bool) -> tf.Tensor:
    """The smoother. Sites and cavities are ``[blocks, K, 2, N]``: a precision, and a shift or a mean."""
    (_, num_users, _, n), frame = sites.shape, tf.size(windows.homes)
    frames = tf.reshape(sites / (1 + OWN_SHARE * sites[:, :, :1]), [-1, frame, num_users, 2, n])
    precision, shift = tf.unstack(tf.transpose(frames, [3, 0, 4, 2, 1]))  # [frames, N, K, blocks]

    def by_window(values: tf.Tensor) -> tf.Tensor:
        return tf.gather(values, windows.blocks, axis=3)[..., None]

    def by_block(values: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(values, tf.concat([tf.shape(values)[:3], [tf.size(windows.blocks)]], 0))
        return tf.gather(flat, windows.homes, axis=3)

    u = windows.factors
    gram = tf.matmul(u, by_window(precision[:, :1] if shared else precision) * u, adjoint_a=True)
    factor = tf.linalg.cholesky(tf.eye(tf.shape(u)[-1], dtype=u.dtype) + gram)
    # U Sigma U^H = whitened^H whitened
    whitened = tf.linalg.triangular_solve(factor, tf.linalg.adjoint(u)[None, None])
    variance = by_block(tf.reduce_sum(whitened * tf.math.conj(whitened), -2))
    mean = by_block(tf.matmul(whitened, whitened @ by_window(shift), adjoint_a=True))

    rest = 1 - precision * variance  # Leave out the block's own site.
    weight, miss = precision * rest, shift - precision * mean
    terms = miss * tf.math.conj(miss) - TOLERATED_SCATTER * weight, weight * weight
    excess, total = (tf.reduce_sum(tf.math.real(term), [1, 3], keepdims=True) for term in terms)
    scatter = tf.maximum(excess, 0) / (total + 1e-9)
    known = gaussian.as_complex(tf.maximum(1 / (tf.math.real(variance / rest) + OWN_SHARE + scatter), 1))
    cavities = tf.stack([known, (mean - variance * shift) / rest])
    return tf.reshape(tf.transpose(cavities, [1, 4, 3, 0, 2]), [-1, num_users, 2, n])
