"""How a link gets its detections: through the demapper's own ``call`` if it has one, else from ``detect``."""

import inspect

import numpy as np
import tensorflow as tf

from ncsim.demappers import posteriors
from ncsim.demappers.base import Demapper, Detection
from ncsim.layers.graphs import require
from ncsim.layers.shapes import unflatten
from ncsim.support import InputError
from ncsim.support.overrides import overrides

#: The methods that decide what calling a layer does.
CALL = ("call", "__call__")


def is_blockwise(demapper: Demapper) -> bool:
    """Return whether no method sees more of a frame than a chunk of blocks."""
    return not (demapper.needs_frames or overrides(demapper, "detect", *CALL))


def gives_soft_output(demapper: Demapper) -> bool:
    """Return whether :func:`detect` can give more than decisions."""
    return demapper.soft_output and not (demapper.hard_out and overrides(demapper, *CALL))


def detect(
    demapper: Demapper,
    y: tf.Tensor,
    no: tf.Tensor,
    indices: tf.Tensor | None,
    *,
    prior_llr: tf.Tensor | None = None,
    log_posterior: bool = False,
    gains: np.ndarray | None = None,
) -> Detection:
    """Return the decisions, the LLRs where there are any, and the posteriors if asked.

    ``indices`` are the points that were sent. Only a demapper that ``needs_indices`` sees them, and
    only one that ``needs_gains`` sees the ``gains [K]``.
    """
    points, name = demapper.constellation, type(demapper).__name__
    told = {"indices": indices} if demapper.needs_indices else {}
    told |= {"gains": np.ones(points.num_users) if gains is None else gains} if demapper.needs_gains else {}
    llr, bits = points.has_labels and gives_soft_output(demapper), demapper.output_kind == "bit"
    if not overrides(demapper, *CALL):
        return demapper.detect(y, no, prior_llr=prior_llr, llr=llr, log_posterior=log_posterior, **told)

    if log_posterior and (bits or demapper.hard_out):
        raise InputError(
            f"{name}.call gives no symbol posteriors, which are asked for, as by the metrics gmi and tv: override "
            'log_posterior in place of call, or build it with output="symbol" and without hard_out'
        )
    prior = [] if prior_llr is None else [prior_llr if bits else posteriors.from_llr(prior_llr, points)]
    try:
        inspect.signature(demapper.call).bind(y, no, *prior, **told)
    except TypeError:
        wanted = ", ".join(["y", "no", *["prior"] * len(prior), *told])
        raise InputError(f"this link calls {name} with ({wanted}): let its call take those") from None
    width = [points.num_bits] if bits else [] if demapper.hard_out else [points.num_points]
    found = _checked(demapper, demapper(y, no, *prior, **told), [*y.shape[:-2], points.num_users, *width])
    if bits:
        found = tf.where(points.bit_mask, found, 0)
        decided = tf.reduce_sum(tf.cast(found > 0, tf.int32) * points.bit_weights.astype(np.int32), -1)
        return Detection(decided, found if llr else None)
    if demapper.hard_out:
        return Detection(tf.cast(found, tf.int32))
    found = posteriors.normalise(found, points)
    rows = tf.reshape(found, [-1, *points.point_mask.shape])
    return Detection(
        tf.argmax(found, -1, tf.int32),
        unflatten(posteriors.to_llr(rows, points), y) if llr else None,
        posteriors.with_infinities(found) if log_posterior else None,
    )


def _checked(demapper: Demapper, result: object, shape: list[int | None]) -> tf.Tensor:
    name, found = type(demapper).__name__, None if isinstance(result, tuple) else demapper.convert(result)
    if found is None or not found.shape.is_compatible_with(shape):
        raise InputError(
            f'{name}.call must return the shape {shape}, since it has output="{demapper.output_kind}" and hard_out='
            f"{demapper.hard_out}; got {type(result).__name__ if found is None else found.shape.as_list()}"
        )
    found = tf.ensure_shape(tf.cast(found, demapper.rdtype), shape)
    require(~tf.math.is_nan(found), f"{name}.call returned NaN")
    return found
