"""The base class: the shapes, the checks and the clipping that all channel codes share."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from ncsim.catalog.framing import MAX_LLR
from ncsim.layers.base import Layer, TensorLike
from ncsim.layers.graphs import in_xla, require, require_values
from ncsim.layers.mapper import require_bits
from ncsim.layers.shapes import unflatten
from ncsim.layers.symbolic import symbolic
from ncsim.layers.weights import held
from ncsim.support import InputError, checks, notices
from ncsim.support.overrides import overrides
from ncsim.support.shapes import require_shape

# Stands for a decoder's infinite LLR: the range of single precision ends near exp(88).
_CERTAIN = 100.0
_TRIAL_PACKETS = 8


class Code(Layer):
    """A channel code. A new one overrides :meth:`encode`, :meth:`decode` and, if it can, :meth:`decode_soft`.

    Callers may give those any leading axes. The subclass's methods get one axis of packets, bits that are 0 or 1,
    and LLRs ``log p(1)/p(0)`` clipped to ±20, and may return tensors or NumPy arrays. Calling a code encodes.
    A code that decodes wrongly without noise is refused as it is built, unless it has weights to train. In a
    functional model, all three methods take Keras's symbolic tensors.

    Args:
        k: the packet length.
        n: the codeword length.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    #: Whether the catalog's limits on the lengths stand for the trial, which would compile the decoder.
    known_to_decode: ClassVar[bool] = False
    _in_config: tuple[str, ...] = ("k", "n")

    def __init__(self, k: int, n: int, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.k = checks.integer("the packet length k", k)
        self.n = checks.integer(f"the codeword length n for k={k}", n, self.k)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for name, guarded, *lengths in _METHODS:
            method = getattr(cls, name)
            # A method that overrides a guarded one sees its caller's arguments as they are.
            if method is not getattr(Code, name) and not any(
                hasattr(vars(base).get(name), "stands_for") for base in cls.__mro__
            ):
                setattr(cls, name, symbolic(functools.wraps(method)(guarded(method)), name, *lengths))
                getattr(cls, name).stands_for = method
            elif name in vars(cls):
                setattr(cls, name, symbolic(method, name, *lengths))
        super().__init_subclass__(**kwargs)  # Last, so that it notes the methods with their guards.

    def encode(self, bits: TensorLike) -> tf.Tensor:
        """Return the codewords ``[..., n]`` of ``bits [..., k]``."""
        raise NotImplementedError(f"{type(self).__name__} must override encode(bits)")

    def decode(self, llr: TensorLike) -> tf.Tensor:
        """Return the a-posteriori LLRs ``[..., k]`` of the information bits, from ``llr [..., n]``.

        Only their signs count, so a decoder may give decisions instead: any positive number for a 1.
        """
        if not self.has_soft_decoder:
            raise NotImplementedError(f"{type(self).__name__} must override decode(llr)")
        return self.decode_soft(llr)[0]

    def decode_soft(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the a-posteriori LLRs ``[..., k]``, and the extrinsic LLRs ``[..., n]`` of the codeword."""
        raise InputError(f"{type(self).__name__} has no soft decoder: it gives no LLRs of the codeword")

    def decode_checked(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        """Return what :meth:`decode` does, and ``[...]``: whether each packet passed the code's own check, if any."""
        decided = self.decode(llr)
        return decided, tf.ones(tf.shape(decided)[:-1], tf.bool)

    @property
    def has_check(self) -> bool:
        """Whether :meth:`decode_checked` can reject a packet."""
        return overrides(self, "decode_checked")

    @property
    def has_soft_decoder(self) -> bool:
        """Whether :meth:`decode_soft` works, as several passes need."""
        return overrides(self, "decode_soft")

    @property
    def array_decoder(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """:meth:`decode` on clipped NumPy ``[packets, n]``, unchecked, if it has a form that threads can share."""
        return None

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        return self.encode(bits)

    def compute_output_shape(self, shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*shape[:-1], self.n)

    def _check_settings(self) -> None:
        if self.known_to_decode:
            return
        bits = np.random.default_rng(0).integers(2, size=(_TRIAL_PACKETS, self.k))
        with tf.init_scope():
            llr = MAX_LLR * (2 * self(bits) - 1)
            decided = self.decode(llr)
            soft = self.decode_soft(llr) if self.has_soft_decoder else ()
        wrong = max(np.mean((found.numpy() > 0) != bits) for found in (decided, *soft[:1]))
        if wrong and not self.trainable_weights and not held(self, tf.Variable):
            hint = (
                "an LLR must be positive for a 1"
                if wrong > 0.9
                else "check that they belong to the same code"
            )
            raise InputError(
                f"the encoder and the decoder of {type(self).__name__} disagree: {wrong:.1%} of the bits come out "
                f"wrong without noise; {hint}"
            )
        if soft and not wrong:
            self._check_feedback(llr, soft[1])

    def _check_feedback(self, certain: tf.Tensor, feedback: tf.Tensor) -> None:
        with tf.init_scope():
            both = self.decode_soft(0.25 * certain)[1], feedback
            weak, strong = (np.mean(each * tf.sign(certain)) for each in both)
        if strong < 0.9 * weak:
            notices.warn(
                f"the surer its input, the less {type(self).__name__} feeds back, so several passes will do worse than "
                "they could: do not clip the a-posteriori LLRs before the input is subtracted from them"
            )


def _encoding(encode: Callable[..., TensorLike]) -> Callable[..., tf.Tensor]:
    def guarded(code: Code, bits: TensorLike) -> tf.Tensor:
        bits = _given(code, "bits", bits, k=code.k)
        require_bits(bits)
        codewords = _returned(code, "encode", encode(code, tf.reshape(bits, [-1, code.k])), bits, code.n)
        require_bits(codewords, f"{type(code).__name__}.encode must return bits that are 0 or 1")
        return codewords

    return guarded


def _decoding(decode: Callable[..., TensorLike]) -> Callable[..., tf.Tensor]:
    def guarded(code: Code, llr: TensorLike) -> tf.Tensor:
        if tf.executing_eagerly() and code.traceable and (quick := code.array_decoder):
            # TensorFlow's forms of the steps below take as long as decoding fifty packets.
            rows = np.asarray(_given(code, "llr", llr, n=code.n))
            require(~np.isnan(rows), "llr holds NaN")
            found = quick(np.clip(rows, -MAX_LLR, MAX_LLR).reshape(-1, code.n))
            return tf.convert_to_tensor(found.reshape(*rows.shape[:-1], code.k))
        llr = clipped(code, llr)
        return _finite(
            code, _returned(code, "decode", decode(code, tf.reshape(llr, [-1, code.n])), llr, code.k)
        )

    return guarded


def _soft_decoding(decode_soft: Callable[..., Any]) -> Callable[..., tuple[tf.Tensor, tf.Tensor]]:
    def guarded(code: Code, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        llr = clipped(code, llr)
        both = decode_soft(code, tf.reshape(llr, [-1, code.n]))
        if not isinstance(both, tuple | list) or len(both) != 2:
            raise InputError(
                f"{type(code).__name__}.decode_soft must return two arrays, of k and of n LLRs a packet"
            )
        decoded, extrinsic = (
            _finite(code, _returned(code, "decode_soft", part, llr, length))
            for part, length in zip(both, (code.k, code.n), strict=True)
        )
        return decoded, tf.clip_by_value(extrinsic, -MAX_LLR, MAX_LLR)

    return guarded


_METHODS: tuple[tuple[Any, ...], ...] = (
    ("encode", _encoding, "n"),
    ("decode", _decoding, "k"),
    ("decode_soft", _soft_decoding, "k", "n"),
)


def _given(code: Code, name: str, value: TensorLike, **length: int) -> tf.Tensor:
    # Over Sionna's own turbo encoder XLA can take more than ten minutes, and its LDPC decoder fails inside a loop.
    if in_xla():
        raise InputError(
            'a channel code cannot be compiled with XLA as part of a larger function: use graph_mode="graph" '
            "or the default; its decoder is compiled either way"
        )
    tensor = code.convert(value)
    if tensor.dtype.is_complex:
        raise InputError(f"{name} must be real")
    require_shape(name, tensor, **length)
    return tf.cast(tensor, code.rdtype)


def clipped(code: Code, llr: TensorLike) -> tf.Tensor:
    """Return a decoder's input, checked and clipped."""
    llr = _given(code, "llr", llr, n=code.n)
    require_values(llr, lambda llr: llr == llr, "llr holds NaN")
    return tf.clip_by_value(llr, -MAX_LLR, MAX_LLR)


def _returned(code: Code, method: str, result: TensorLike, like: tf.Tensor, length: int) -> tf.Tensor:
    """Return a method's ``[packets, length]`` with the leading axes of ``like``, or refuse another shape."""
    rows, packets = code.convert(result), like.shape[:-1].num_elements()
    if rows is None or not rows.shape.is_compatible_with([packets, length]):
        raise InputError(
            f"{type(code).__name__}.{method} must return the shape [packets={packets}, {length}], since k={code.k} "
            f"and n={code.n}; got {None if rows is None else rows.shape.as_list()}"
        )
    return unflatten(tf.ensure_shape(tf.cast(rows, code.rdtype), [None, length]), like, 1)


def _finite(code: Code, llr: tf.Tensor) -> tf.Tensor:
    if tf.executing_eagerly() and np.isfinite(llr).all():
        return llr
    require(~tf.math.is_nan(llr), f"the decoder of {type(code).__name__} returned NaN")
    return tf.where(tf.math.is_inf(llr), _CERTAIN * tf.sign(llr), llr)
