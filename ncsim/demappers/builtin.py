"""The base of the built-in demappers: options from the catalog, and the choice of back end."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog import demappers as catalog
from ncsim.demappers import gaussian
from ncsim.demappers.base import CHUNK_BYTES, Blocks, Demapper, Detection
from ncsim.fading.correlation import read_only_correlation
from ncsim.kernels.model import LOG_ZERO, NOISE_FLOOR, SignalModel, signal_model
from ncsim.kernels.recipes import Kernel, kernel_of
from ncsim.layers.graphs import call_numpy, in_xla, traced
from ncsim.layers.settings import Setting
from ncsim.layers.trainable import Points
from ncsim.support import InputError
from ncsim.support.overrides import overrides

# Demappers that differ only in their outputs or their precision share a graph, which takes seconds to trace.
_forms: dict[tuple[Any, ...], Callable[..., tf.Tensor]] = {}
_MAX_FORMS = 32


class BuiltinDemapper(Demapper):
    """A demapper with an entry in the catalog, a TensorFlow form and a kernel (or one of the two).

    A subclass sets ``catalog_name`` and writes :meth:`_tensorflow_form`. Its kernel comes from ``kernels.recipes``.

    Attributes:
        options: a copy of the catalog's options, checked, with their defaults. Each is an attribute too.
    """

    catalog_name: ClassVar[str]
    _constant_specs: ClassVar[Sequence[tf.TensorSpec]] = ()

    correlation = Setting(read_only_correlation)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        options = catalog.entry(cls.catalog_name).options if "catalog_name" in vars(cls) else {}
        for name in [name for name in options if not hasattr(cls, name)]:
            setattr(cls, name, setting := Setting(options[name].check))
            setting.__set_name__(cls, name)
        cls.keeps_users |= "catalog_name" in vars(cls) and catalog.entry(cls.catalog_name).keeps_users

    def __init__(
        self, constellation: Points, correlation: ArrayLike, *, backend: str = "auto", **kwargs: Any
    ) -> None:
        entry = catalog.entry(self.catalog_name)
        given = {key: kwargs.pop(key) for key in entry.options if key in kwargs}
        super().__init__(constellation, correlation, backend=backend, **kwargs)
        options = catalog.check_demapper(
            self.catalog_name, self.constellation, self.correlation, given, backend, self.users_at_once
        )
        for name, value in options.items():
            setattr(self, name, value)
        self.backends = ("tensorflow",) if overrides(self, "log_posterior") else entry.backends
        self.soft_output = catalog.gives_posteriors(self.catalog_name, options)

    def _check_settings(self) -> None:
        catalog.check_demapper(
            self.catalog_name,
            self.constellation,
            self.correlation,
            self.options,
            self.backend,
            self.users_at_once,
        )
        super()._check_settings()
        catalog.check_output(self.catalog_name, self.correlation, self.options, self.hard_out)
        if self.learned is not None:
            self._require_tensorflow("a trainable constellation", "pass constellation.freeze()")
        if self._construction is not None:
            self.__dict__["soft_output"] = catalog.gives_posteriors(self.catalog_name, self.options)

    @property
    def options(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in catalog.entry(self.catalog_name).options}

    @cached_property
    def model(self) -> SignalModel:
        """The constellation and the correlation, as both back ends read them."""
        model = signal_model(
            self.constellation, self.correlation, catalog.entry(self.catalog_name).splits_antennas
        )
        return (
            model
            if self.learned is None
            else model._replace(bases=self.learned.bases, dims=np.array(self.learned.dims))
        )

    @cached_property
    def _form_model(self) -> SignalModel:
        """The model of the TensorFlow form. Where it has empty antennas, its last one is empty too."""
        return self.model

    @property
    def max_blocks(self) -> int:
        (num_users, num_points, time), model = self.constellation.points.shape, self._form_model
        n = model.correlation.shape[1]
        entries = num_points * max(n, time) * n * model.columns + num_users * (time * n) ** 2
        return max(1, CHUNK_BYTES // (16 * entries))

    def log_posterior(
        self,
        y: tf.Tensor,
        no: tf.Tensor,
        log_prior: tf.Tensor,
        frame_blocks: int | None = None,
        **told: tf.Tensor,
    ) -> tf.Tensor:
        """Run the TensorFlow form. It computes in double precision, which it needs at high SNR."""
        y = tf.cast(tf.cast(self.convert(y), self.cdtype), tf.complex128)
        no, log_prior = (tf.cast(self.convert(part), tf.float64) for part in (no, log_prior))
        constants = self._constants(frame_blocks or y.shape[0])
        more = [*(tf.cast(indices, tf.int32) for indices in told.values()), *map(tf.constant, constants)]
        scores = self._compiled_form(y, no, log_prior, *more)
        return tf.cast(scores, self.rdtype)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | self.options

    def _constants(self, frame_blocks: int) -> Sequence[np.ndarray]:
        """Return what both back ends get last, for frames of this length, as ``_constant_specs`` describes it."""
        return ()

    def _tensorflow_form(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tf.Tensor:
        """As ``log_posterior``, in double precision and in the scale of ``model``; ``y`` is ``[blocks, T n, r]``."""
        raise InputError(f"{type(self).__name__} has no TensorFlow form")

    def _kernel(self) -> Kernel:
        return kernel_of(self.catalog_name, self.constellation, self.correlation, self.options)

    @cached_property
    def _cached_kernel(self) -> Kernel:
        return self._kernel()

    @cached_property
    def _compiled_form(self) -> Callable[..., tf.Tensor]:
        if self.learned is not None or self.weights or overrides(self) or self._for_one_frame:
            return self._trace_form()
        arrays = [(array.shape, array.tobytes()) for array in (self.constellation.points, self.correlation)]
        key = (type(self), repr(self.options), tuple(self.constellation.sizes), *arrays)
        _forms[key] = form = _forms.pop(key, None) or self._trace_form()
        for oldest in list(_forms)[:-_MAX_FORMS]:
            _forms.pop(oldest, None)
        return form

    def _trace_form(self) -> Callable[..., tf.Tensor]:
        num_users, num_points, time = self.constellation.points.shape
        model, num_rx_ant = self._form_model, self.correlation.shape[1]
        signature = [
            tf.TensorSpec([None, time, num_rx_ant], tf.complex128),
            tf.TensorSpec([None], tf.float64),
            tf.TensorSpec([None, num_users, num_points], tf.float64),
            *[tf.TensorSpec([None, num_users], tf.int32)] * self.needs_indices,
            *self._constant_specs,
        ]

        def form(y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor, *more: tf.Tensor) -> tf.Tensor:
            y = y / np.sqrt(model.gain)
            power = tf.maximum(
                tf.reduce_sum(tf.abs(tf.stop_gradient(y)) ** 2, [1, 2]) / num_rx_ant, num_users
            )
            no = tf.maximum(no / model.gain, NOISE_FLOOR * power)
            prior = tf.maximum(log_prior, LOG_ZERO)
            y = gaussian.reduce_antennas(y) if model.empty else y
            y = tf.reshape(y, [-1, time * model.correlation.shape[1], model.columns])
            scores = tf.nn.log_softmax(self._tensorflow_form(y, no, prior, *more))
            # A block past the range of double precision tells nothing.
            usable = tf.reduce_all(tf.math.is_finite(scores), [1, 2], keepdims=True)
            return tf.where(usable, scores, prior)

        return form if self._for_one_frame else traced(form, *signature, autograph=False)

    def _require_tensorflow(self, cause: str, mend: str) -> None:
        if self.backend == "numba" or "tensorflow" not in self.backends:
            other = 'take backend="tensorflow", or ' if "tensorflow" in self.backends else ""
            raise InputError(
                f"the Numba back end of {type(self).__name__} does not work with {cause}: {other}{mend}"
            )

    def _uses_kernel(self) -> bool:
        if in_xla():
            self._require_tensorflow("XLA", "run without XLA")
            return False
        for name in ("log_posterior", "points_in_double"):  # The kernel runs neither.
            if overrides(self, name):
                self._require_tensorflow(f"your own {name}", "leave that method as it is")
                return False
        if self.backend != "auto" or len(self.backends) == 1:
            return self.backend == "numba" or self.backends == ("numba",)
        return not self.weights

    def _detect_blocks(self, blocks: Blocks, llr: bool, log_posterior: bool) -> Detection:
        if self.constellation.num_users > self.users_at_once and not self.needs_gains:
            raise InputError(
                f"{type(self).__name__} detects at most {self.users_at_once} of its users at once: put it in a link "
                "with traffic, or call its for_users(users, gains)"
            )
        in_tensorflow = super()._detect_blocks
        if not self._uses_kernel():
            return in_tensorflow(blocks, llr, log_posterior)
        wanted = [name for name, asked in (("llr", llr), ("log_posterior", log_posterior)) if asked]

        # The kernel gives the values. If a gradient is asked for later, the TensorFlow form gives that.
        @tf.custom_gradient
        def run(y: tf.Tensor, no: tf.Tensor, *prior: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., Any]]:
            given = blocks._replace(y=y, no=no, log_prior=prior[0] if prior else None)

            def gradient(_: Any, *upstream: tf.Tensor) -> Any:
                self._require_tensorflow("gradients", "stop the gradient")
                with tf.GradientTape() as tape:
                    tape.watch([y, no, *prior])
                    again = in_tensorflow(given, llr, log_posterior)
                return tape.gradient(
                    [getattr(again, name) for name in wanted], [y, no, *prior], list(upstream)
                )

            found = self._call_kernel(given, llr, log_posterior)
            return [found.indices, *(getattr(found, name) for name in wanted)], gradient

        indices, *soft = run(*(part for part in blocks[:3] if part is not None))
        return Detection(indices, **dict(zip(wanted, soft, strict=True)))

    def _call_kernel(self, blocks: Blocks, llr: bool, log_posterior: bool) -> Detection:
        constants = self._constants(blocks.frame_blocks)
        kernel, given = self._cached_kernel, blocks.tensors

        def run(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
            named = dict(zip(given, arrays, strict=True))
            return kernel(*map(named.get, Blocks._fields[:4]), llr, log_posterior, *constants)

        mend = 'take backend="tensorflow"' if "tensorflow" in self.backends else "save it as a .keras file"
        dtypes = [tf.int32, self.rdtype, self.rdtype]
        found = call_numpy(run, list(given.values()), dtypes, f"{type(self).__name__}'s kernel", mend)
        num_users, num_points = self.constellation.point_mask.shape
        found[0].set_shape([None, num_users])
        found[1].set_shape([None, num_users, self.constellation.num_bits] if llr else None)
        found[2].set_shape([None, num_users, num_points] if log_posterior else None)
        return Detection(found[0], found[1] if llr else None, found[2] if log_posterior else None)
