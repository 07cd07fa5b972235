"""The base class: all that a demapper does except computing posteriors."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog import demappers as catalog
from ncsim.constellations.constellation import as_constellation
from ncsim.demappers import posteriors
from ncsim.fading.correlation import as_correlation
from ncsim.kernels.model import uniform_log_prior
from ncsim.layers.base import TensorLike
from ncsim.layers.graphs import require, require_values
from ncsim.layers.mapper import checked_indices
from ncsim.layers.settings import Setting
from ncsim.layers.shapes import broadcast_blocks, noise_variances, unflatten
from ncsim.layers.trainable import ConstellationLayer, Points
from ncsim.support import InputError, checks
from ncsim.support.overrides import overrides
from ncsim.support.shapes import require_shape

# The size of the largest tensor of one chunk of blocks; a few of them are alive at once.
CHUNK_BYTES = 2**25


class Detection(NamedTuple):
    """The outputs of one run of a demapper. Those not asked for are ``None``.

    Attributes:
        indices: ``[..., K]``, the most probable points.
        llr: ``[..., K, B]``, a-posteriori, ``log p(1)/p(0)``.
        log_posterior: ``[..., K, M]``, normalised.
    """

    indices: tf.Tensor
    llr: tf.Tensor | None = None
    log_posterior: tf.Tensor | None = None


class Blocks(NamedTuple):
    """Checked input, one row a block: ``[blocks, T, N]``, ``[blocks]``, ``[blocks, K, M]``, ``[blocks, K]``."""

    y: tf.Tensor
    no: tf.Tensor
    log_prior: tf.Tensor | None
    indices: tf.Tensor | None
    frame_blocks: int = 1  # The runs of blocks that must stay together.
    gains: tf.Tensor | None = None

    @property
    def tensors(self) -> dict[str, tf.Tensor]:
        """Those that were given, by name."""
        return {name: part for name, part in self._asdict().items() if tf.is_tensor(part)}


class Demapper(ConstellationLayer):
    """A multi-user detector. A new one overrides :meth:`log_posterior` and inherits the rest.

    Args:
        constellation: a ``Constellation`` or a ``TrainableConstellation``.
        correlation: ``[K, N, N]``, the statistics that the receiver assumes.
        output: ``"bit"`` or ``"symbol"``.
        hard_out: give decisions in place of LLRs or log posteriors.
        backend: ``"tensorflow"`` (differentiable, any device), ``"numba"`` (the CPU kernels), or
            ``"auto"``: Numba, also beside a GPU, unless a gradient or XLA is asked for.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
        max_users: the most users that a link with traffic gives it at once; by default 16. Its limits, such as those
            of POCIS and of exact detection, then hold for that many users, and not for all that are registered.

    Call arguments:
        y: ``[..., T, N]``, the received blocks.
        no: the complex noise variance: a scalar, or an array that broadcasts to the blocks.
        prior: LLRs ``[..., K, B]`` for bits, log probabilities ``[..., K, M]`` for symbols, or ``None``.
        indices: ``[..., K]``, the points that were sent, for a demapper that ``needs_indices``.
        gains: ``[..., K]``, for a demapper that ``needs_gains``; by default 1.

    Returns:
        For bits, ``[..., K, B]``: a-posteriori LLRs ``log p(1)/p(0)``, or zeros and ones. For symbols,
        normalised log posteriors ``[..., K, M]``, or indices ``[..., K]``. A smaller user is padded with
        LLR 0 and log probability minus infinity.

    Attributes:
        points: ``[K, M, T]``, the constellation as a tensor of this layer's precision.
        correlation: ``[K, N, N]``, a NumPy array.
        soft_output: whether it gives posteriors, and not decisions alone.
        needs_indices: whether it is told what was sent; ``log_posterior`` then takes ``indices`` too.
        needs_frames: whether ``y`` is ``[..., blocks, T, N]``. ``log_posterior`` then gets whole frames, one after
            the other, and takes their length as ``frame_blocks``.
        needs_channel: whether it is built from a ``Channel``, kept as ``channel``, in place of a correlation.
        needs_gains: whether it takes all registered users and their gains in the frame, which are 0 for those that
            were not found; ``log_posterior`` then takes ``gains [blocks, K]`` too. If not, see :meth:`for_users`.
        keeps_users: whether :meth:`for_users` must get all users. The silent ones then have a negligible gain.
    """

    soft_output = True
    needs_indices = False
    needs_frames = False
    needs_channel = False
    needs_gains = False
    keeps_users = False
    max_users: int | None = None
    _for_one_frame = False
    backends: tuple[str, ...] = ("tensorflow",)

    # A subclass may keep it as a tensor.
    correlation = Setting(lambda name, value: value if tf.is_tensor(value) else as_correlation(value))
    output_kind = Setting(lambda name, value: checks.choice("output", value, ("bit", "symbol")))
    hard_out = Setting(checks.flag)
    backend = Setting(partial(checks.choice, known=catalog.BACKENDS))

    def __init__(
        self,
        constellation: Points,
        correlation: ArrayLike,
        *,
        output: str = "bit",
        hard_out: bool = False,
        backend: str = "auto",
        precision: str | None = None,
        max_users: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(constellation, precision, **kwargs)
        if max_users is not None:
            self.max_users = checks.integer("max_users", max_users, 1, checks.MAX_DETECTED)
        self.correlation = catalog.check_sizes(self.constellation, correlation)
        self.output_kind, self.hard_out, self.backend = output, hard_out, backend

    def _check_settings(self) -> None:
        super()._check_settings()
        catalog.check_sizes(self.constellation, self.correlation, self.output_kind)
        catalog.check_backend(type(self).__name__, self.backend, self.backends)

    def log_posterior(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tf.Tensor:
        """Return each user's log posterior ``[blocks, K, M]``, up to a constant for each block and user.

        Args:
            y: ``[blocks, T, N]``.
            no: ``[blocks]``.
            log_prior: ``[blocks, K, M]``, normalised.
        """
        raise NotImplementedError(f"{type(self).__name__} must override log_posterior(y, no, log_prior)")

    @property
    def max_blocks(self) -> int:
        """The most blocks that ``log_posterior`` gets at once. Override it to trade memory for speed."""
        side = max(self.constellation.coherence_time, self.correlation.shape[1])
        return max(1, CHUNK_BYTES // (16 * self.constellation.points.size * side))

    @property
    def users_at_once(self) -> int:
        """The most users that it detects at once."""
        return min(self.constellation.num_users, self.max_users or checks.MAX_DETECTED)

    def for_users(self, users: np.ndarray, gains: np.ndarray) -> Self:
        """Return this demapper for the users that were found in a frame, with their correlations times these gains.

        It calls the constructor again, with their share of its first two arguments. Override it if that will not do.
        """
        names = ("constellation", "channel" if self.needs_channel else "correlation")
        given, rest = self.arguments(), ()
        if self._construction and overrides(self, "__init__"):
            given = dict(zip(names, self._construction.args, strict=False)) | self._construction.kwargs
            rest = self._construction.args[2:]
        has_weights = len(self.weights) > (self.learned is not None)
        if has_weights or self._loss_in_copies() or not given.keys() >= {*names}:
            raise InputError(
                f"{type(self).__name__} cannot be built anew for the users of a frame, since it has weights or "
                "assigned methods, or does not take the constellation and the correlation: set needs_gains, or "
                "override for_users"
            )

        def share(name: str, value: Any) -> Any:
            if name == "constellation":
                points = as_constellation(value) if self.learned is None else self.fixed_points
                return points.of_users(users)
            return np.asarray(value)[users] * gains[:, None, None] if name == "correlation" else value

        part = type(self)(*[share(name, given.pop(name)) for name in names], *rest, **given)
        later = self._assigned_attributes() | (
            {"correlation": self.correlation} if self.needs_channel else {}
        )
        for name, value in later.items():
            setattr(part, name, share(name, value))
        part._for_one_frame = True
        return part

    def call(
        self,
        y: tf.Tensor,
        no: tf.Tensor,
        prior: tf.Tensor | None = None,
        indices: tf.Tensor | None = None,
        gains: tf.Tensor | None = None,
    ) -> tf.Tensor:
        bits = self.output_kind == "bit"
        found = self.detect(
            y,
            no,
            prior_llr=prior if bits else None,
            log_prior=None if bits else prior,
            indices=indices,
            llr=bits and self.soft_output,
            log_posterior=not bits and not self.hard_out,
            **{} if gains is None else {"gains": gains},
        )
        if bits:
            return self.bit_decisions(found) if self.hard_out else found.llr
        return found.indices if self.hard_out else found.log_posterior

    def detect(
        self,
        y: TensorLike,
        no: TensorLike,
        *,
        prior_llr: TensorLike | None = None,
        log_prior: TensorLike | None = None,
        indices: TensorLike | None = None,
        gains: TensorLike | None = None,
        llr: bool = False,
        log_posterior: bool = False,
    ) -> Detection:
        """Run once and return the decisions, with the ``llr`` and the ``log_posterior`` if asked.

        The inputs are the call's, with the prior as ``prior_llr [..., K, B]`` or as ``log_prior [..., K, M]``.
        """
        if (llr or log_posterior) and not self.soft_output:
            raise InputError(f"{type(self).__name__} gives only hard decisions")
        y = tf.cast(self.convert(y), self.cdtype)
        require_shape("y", y, T=self.constellation.coherence_time, N=self.correlation.shape[1])
        require_values(y, lambda y: y - y == 0, "y holds NaN or infinity")
        frame_blocks = [1, *y.shape[:-2]][-1] if self.needs_frames else 1
        if not frame_blocks:
            raise InputError(
                f"{type(self).__name__} needs y [..., blocks, T, N] with known blocks, got {y.shape}"
            )
        name, prior = getattr(self, "catalog_name", ""), prior_llr is not None or log_prior is not None
        catalog.check_call(type(self).__name__, name, prior, self.needs_indices, indices is not None)
        blocks = Blocks(
            tf.reshape(y, [-1, self.constellation.coherence_time, self.correlation.shape[1]]),
            noise_variances(self.convert(no), y, self.rdtype),
            self._log_prior(y, prior_llr, log_prior),
            self._indices(y, indices),
            frame_blocks,
            self._gains(y, gains),
        )
        found = self._detect_blocks(blocks, llr, log_posterior)
        return Detection(*(None if part is None else unflatten(part, y) for part in found))

    def bit_decisions(self, found: Detection) -> tf.Tensor:
        """Return ``[..., K, B]``: the most probable bits, or without LLRs the labels of the decisions."""
        if found.llr is not None:
            return tf.cast(found.llr > 0, self.rdtype)
        weights = self.constellation.bit_weights.astype(np.int32)
        return tf.cast(tf.bitwise.bitwise_and(found.indices[..., None], weights) > 0, self.rdtype)

    def check_link(self, channel: object, num_blocks: int) -> None:
        """Refuse a link, with this channel and frames of this length, that it cannot serve."""

    def arguments(self) -> dict[str, Any]:
        own = {"output": self.output_kind, "hard_out": self.hard_out, "backend": self.backend}
        own |= {"max_users": self.max_users} if self.max_users else {}
        return super().arguments() | {"correlation": self.correlation} | own

    @property
    def _is_stock(self) -> bool:
        return super()._is_stock and not self.max_users

    def _create_weights(self) -> None:
        num_users, _, time = self.constellation.points.shape
        y = np.random.default_rng(0).normal(size=(1, time, 2 * self.correlation.shape[1])).view(complex)
        self(y, 1.0, indices=np.zeros((1, num_users), int) if self.needs_indices else None)

    def _detect_blocks(self, blocks: Blocks, llr: bool, log_posterior: bool) -> Detection:
        """Run ``log_posterior`` on chunks of at most ``max_blocks``."""

        def detect_chunk(chunk: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
            y = chunk["y"]
            uniform = tf.constant(uniform_log_prior(self.constellation.sizes), self.rdtype)
            prior = (
                chunk["log_prior"] if "log_prior" in chunk else tf.tile(uniform[None], [tf.shape(y)[0], 1, 1])
            )
            told: dict[str, Any] = {name: chunk[name] for name in ("indices", "gains") if name in chunk}
            told |= {"frame_blocks": blocks.frame_blocks} if self.needs_frames else {}
            scores = tf.cast(self.convert(self.log_posterior(y, chunk["no"], prior, **told)), self.rdtype)
            if not scores.shape.is_compatible_with(prior.shape):
                raise InputError(
                    f"log_posterior must return [blocks, K, M] = {prior.shape}, got {scores.shape}"
                )
            require(
                ~tf.math.is_nan(scores) | ~self.constellation.point_mask,
                f"{type(self).__name__}.log_posterior returned NaN",
            )
            normalised = posteriors.normalise(tf.ensure_shape(scores, prior.shape), self.constellation)
            found = {"indices": tf.argmax(normalised, -1, tf.int32)}
            if llr:
                found["llr"] = posteriors.to_llr(normalised, self.constellation)
            if log_posterior:
                found["log_posterior"] = posteriors.with_infinities(normalised)
            return found

        return Detection(
            **posteriors.in_chunks(detect_chunk, blocks.tensors, self.max_blocks, blocks.frame_blocks)
        )

    def _log_prior(
        self, y: tf.Tensor, prior_llr: TensorLike | None, log_prior: TensorLike | None
    ) -> tf.Tensor | None:
        if prior_llr is None and log_prior is None:
            return None
        if prior_llr is not None and log_prior is not None:
            raise InputError("give prior_llr or log_prior, not both")
        prior = tf.cast(self.convert(log_prior if prior_llr is None else prior_llr), self.rdtype)
        num_users, num_points = self.constellation.point_mask.shape
        require(~tf.math.is_nan(prior), "prior holds NaN")
        if prior_llr is not None:
            require_shape("prior", prior, K=num_users, B=self.constellation.num_bits)
            prior = posteriors.from_llr(prior, self.constellation)
        else:
            require_shape("prior", prior, K=num_users, M=num_points)
            possible = tf.reduce_any((prior > -np.inf) & self.constellation.point_mask, -1)
            require(
                possible & tf.reduce_all(prior < np.inf, -1),
                "prior must be log probabilities that allow a point of each user",
            )
            prior = posteriors.normalise(prior, self.constellation)
        return broadcast_blocks("prior", prior, y, [num_users, num_points])

    def _indices(self, y: tf.Tensor, indices: TensorLike | None) -> tf.Tensor | None:
        if indices is None:
            return None
        indices = checked_indices(self.convert(indices), self.constellation.sizes)
        return broadcast_blocks("indices", indices, y, [self.constellation.num_users])

    def _gains(self, y: tf.Tensor, gains: TensorLike | None) -> tf.Tensor | None:
        if gains is not None and not self.needs_gains:
            raise InputError(
                f"{type(self).__name__} does not take gains: call its for_users(users, gains) instead"
            )
        if not self.needs_gains:
            return None
        users = self.constellation.num_users
        require_shape("gains", gains := self.convert(np.ones(users) if gains is None else gains), K=users)
        return broadcast_blocks("gains", tf.cast(gains, self.rdtype), y, [users])
