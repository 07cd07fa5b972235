"""The damped schedule that EP, EPAK and MMSE-SIA share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog import demappers as catalog
from ncsim.demappers import gaussian
from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.demappers.gaussian import User
from ncsim.layers.settings import Setting
from ncsim.layers.trainable import Points
from ncsim.support import InputError, checks


class Message(NamedTuple):
    """A Gaussian message about one user's noiseless signal: ``[blocks, T n, r]`` and ``[blocks, T n, T n]``."""

    mean: tf.Tensor
    covariance: tf.Tensor

    def toward(self, new: "Message", damping: tf.Tensor) -> "Message":
        """Return ``damping * new + (1 - damping) * self``."""
        return Message(*(damping * b + (1 - damping) * a for a, b in zip(self, new, strict=True)))


class _Damping(Setting[tf.Tensor]):
    """Takes one number or several, and reads as the current damping of each iteration, ``[num_iter]``."""

    def __get__(self, layer: Any, owner: type | None = None) -> tf.Tensor:
        if layer is None:
            return self
        super().__get__(layer)
        return (
            tf.sigmoid(layer.damping_logits.value)
            if layer.trainable_damping
            else tf.constant(layer._fixed_damping)
        )


class MessagePassingDemapper(BuiltinDemapper):
    """Visits the users in turn. A subclass says, in :meth:`_update`, what one visit computes.

    Args:
        num_iter: how often each user is visited.
        damping: the weight in (0, 1] of a new message; one number, or one for each iteration.
        trainable_damping: make each iteration's damping a weight, which starts at ``damping``.
        **kwargs: see ``Demapper``.
    """

    damping = _Damping(catalog.check_damping)
    _in_config = ("trainable_damping",)

    def __init__(
        self,
        constellation: Points,
        correlation: ArrayLike,
        *,
        num_iter: int = 6,
        damping: ArrayLike = 0.9,
        trainable_damping: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(constellation, correlation, num_iter=num_iter, damping=damping, **kwargs)
        self.trainable_damping = checks.flag("trainable_damping", trainable_damping)
        if trainable_damping:
            start = np.minimum(self._fixed_damping, 1 - 1e-6)
            self.damping_logits = self.add_weight(
                shape=start.shape, dtype="float64", initializer="zeros", name="damping_logits"
            )
            self.damping_logits.assign(np.log(start / (1 - start)))
            self._first_schedule = repr((self.num_iter, self.options["damping"]))

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.trainable_damping:
            self._require_tensorflow("trainable damping", "pass the trained values as damping")
            if repr((self.num_iter, self.options["damping"])) != self._first_schedule:
                raise InputError(
                    f"num_iter and damping made the trainable weights: build a new {type(self).__name__} to change them"
                )

    @property
    def _fixed_damping(self) -> np.ndarray:
        return np.full(self.num_iter, self.options["damping"])

    def _update(
        self, k: int, user: User, incoming: Message, log_prior: tf.Tensor, iteration: tf.Tensor
    ) -> tuple[tf.Tensor, Message]:
        """Return user k's log PMF and its undamped message (mu_k1, C_k1), from (mu_k0, C_k0)."""
        raise NotImplementedError

    def _tensorflow_form(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tf.Tensor:
        start, sweep = self._schedule(y, no, log_prior)
        return self._iterated(
            lambda iteration, state: (iteration + 1, sweep(iteration, state, self._update)), start
        )

    def _iterated(self, iterate: Callable[..., tuple[Any, ...]], *start: Any) -> tf.Tensor:
        """Return the log PMFs after the last ``iterate(iteration, state, ...)``."""
        end = tf.while_loop(
            lambda iteration, *_: iteration < self.num_iter,
            iterate,
            (0, *start),
            maximum_iterations=self.num_iter,
        )
        return tf.stack(end[1][0], axis=1)

    def _schedule(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        """Return the first state, and ``sweep(iteration, state, update)``, which gives the next."""
        users = gaussian.users(self._form_model, self.points_in_double())
        noise = gaussian.noise_covariance(no, y.shape[1])
        priors = tf.unstack(log_prior, axis=1)
        dampings = gaussian.as_complex(self.damping)

        def residual(k: int, outgoing: list[Message]) -> Message:
            others = outgoing[:k] + outgoing[k + 1 :]
            return Message(
                y - sum(other.mean for other in others), noise + sum(other.covariance for other in others)
            )

        def sweep(iteration: tf.Tensor, state: Any, update: Callable[..., tuple[tf.Tensor, Message]]) -> Any:
            log_pmfs, incoming, outgoing = map(list, state)
            damping = tf.gather(dampings, iteration)
            for k, user in enumerate(users):
                log_pmfs[k], message = update(k, user, incoming[k], priors[k], iteration)
                outgoing[k] = outgoing[k].toward(message, damping)
                for other in range(len(users)):
                    if other != k:
                        incoming[other] = incoming[other].toward(residual(other, outgoing), damping)
            return log_pmfs, incoming, outgoing

        outgoing = [
            Message(tf.zeros_like(y), gaussian.signal_covariance(*pair))
            for pair in zip(users, priors, strict=True)
        ]
        return (priors, [residual(k, outgoing) for k in range(len(users))], outgoing), sweep
