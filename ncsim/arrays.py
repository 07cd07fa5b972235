"""The built-in detectors as functions of NumPy arrays or PyTorch tensors. They load no TensorFlow."""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ncsim.catalog import demappers as catalog
from ncsim.constellations.constellation import Constellation, as_constellation
from ncsim.kernels.model import LOG_ZERO
from ncsim.kernels.recipes import kernel_of
from ncsim.support import InputError, checks
from ncsim.support.shapes import fits, may_go_first, require_broadcast, require_shape

# The most numbers in any array of one chunk of blocks.
_CHUNK_NUMBERS = 2**22


def detector(
    name: str,
    constellation: Constellation | ArrayLike,
    correlation: ArrayLike,
    output: str = "bit",
    **options: Any,
) -> Callable[..., Any]:
    """Return a built-in demapper as a function ``(y, no, prior=None, indices=None)``.

    It has the shapes, the checks and the numbers of the layer: see ``Demapper``. It gives a NumPy array, or if it gets
    a PyTorch tensor, a tensor on the same device. It computes on the CPU, and gives no gradient.

    Args:
        name: as on the command line, such as ``"ep"``: any but ``"ep-track"``, which needs whole frames.
        constellation, correlation, output: as for ``Demapper``.
        **options: the demapper's own, such as ``num_iter``; ``hard_out``; and ``precision``, by default ``"single"``.
    """
    hard_out = checks.flag("hard_out", options.pop("hard_out", False))
    precision = checks.choice("precision", options.pop("precision", "single"), catalog.PRECISIONS)
    real, complex_ = (np.float32, np.complex64) if precision == "single" else (np.float64, np.complex128)
    if not (spec := catalog.DemapperSpec.parse(name).with_options(options)).runs_on_arrays():
        raise InputError(f"{spec.label} has no kernel that detects block by block: call its layer instead")
    points, name, owner = as_constellation(constellation), spec.name, spec.entry.class_name
    matrices = catalog.check_sizes(points, correlation, checks.choice("output", output, ("bit", "symbol")))
    options, bits = catalog.check_demapper(name, points, matrices, spec.options), output == "bit"
    catalog.check_output(name, matrices, options, hard_out)
    kernel, soft = kernel_of(name, points, matrices, options), catalog.gives_posteriors(name, options)
    users, size, time = points.points.shape
    width = {"B": points.num_bits} if bits else {"M": size}
    tail = [users] if hard_out and not bits else [users, *width.values()]
    step = max(1, _CHUNK_NUMBERS // max(users * size, time * matrices.shape[1]))

    def detect_chunk(y: Any, no: Any, prior: Any, indices: Any) -> np.ndarray:
        _require(np.isfinite(y), "y holds NaN or infinity")
        _require((no >= 0) & (no < np.inf), "the noise variance no must be finite and not negative")
        if indices is not None:
            within = (indices >= 0) & (indices < points.sizes)
            _require(within, f"indices must be at least 0 and below the sizes {points.sizes}")
        prior = None if prior is None else _log_prior(prior, points, bits)
        found, llr, posterior = kernel(y, no, prior, indices, bits and soft, not (bits or hard_out))
        if not hard_out:
            return llr if bits else posterior
        return found if not bits else llr > 0 if soft else found[..., None] & points.bit_weights > 0

    def detect(y: Any, no: Any, prior: Any = None, indices: Any = None) -> Any:
        tensors = [each for each in (y, no, prior, indices) if _is_tensor(each)]
        y, no, prior, indices = (_as_array(each, owner) for each in (y, no, prior, indices))
        require_shape("y", checks.array(y), T=time, N=matrices.shape[1])
        _require(np.isrealobj(checks.array(no)), "the noise variance no must be real")
        if may_go_first(no.shape, blocks := y.shape[:-2]) and not fits(no.shape[::-1], blocks[::-1]):
            no = no.reshape(no.shape + (1,) * (len(blocks) - no.ndim))
        catalog.check_call(owner, name, prior is not None, spec.entry.needs_indices, indices is not None)
        y, no = _over(blocks, "y", y, T=time, N=matrices.shape[1]), _over(blocks, "no", no)
        prior = _over(blocks, "prior", prior, K=users, **width)
        views = (y, complex_), (no, real), (prior, real), (_over(blocks, "indices", indices, K=users), "i4")
        result = np.empty((math.prod(blocks), *tail), np.int32 if len(tail) == 1 else real)
        for start in range(0, len(result), step):
            rows = np.unravel_index(np.arange(start, min(start + step, len(result))), (1, *blocks))
            with np.errstate(over="ignore"):  # What overflows is refused.
                chunk = [view if view is None else np.asarray(view[rows], dtype) for view, dtype in views]
            result[start : start + step] = detect_chunk(*chunk)
        result = result.reshape(*blocks, *tail)
        return sys.modules["torch"].as_tensor(result, device=tensors[0].device) if tensors else result

    return detect


def _is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _as_array(value: Any, owner: str) -> Any:
    if _is_tensor(value) and value.requires_grad and sys.modules["torch"].is_grad_enabled():
        raise InputError(f"the Numba back end of {owner} does not work with gradients: stop the gradient")
    with contextlib.suppress(TypeError):  # A type that NumPy lacks is refused below.
        value = value.numpy(force=True) if _is_tensor(value) else value
    return value if value is None else checks.array(value)


def _over(blocks: tuple[int, ...], name: str, array: np.ndarray | None, **axes: int) -> Any:
    """Return a view ``[1, *blocks, *axes]``, which takes no memory however often the array is repeated."""
    if array is None:
        return None
    require_shape(name, array, **axes)
    require_broadcast(name, array.shape[: array.ndim - len(axes)], blocks)
    return np.broadcast_to(array, (1, *blocks, *axes.values()))


def _log_prior(prior: np.ndarray, points: Constellation, bits: bool) -> np.ndarray:
    """Return the normalised ``[blocks, K, M]`` of a prior, with ``LOG_ZERO`` for padding and for log 0."""
    _require(~np.isnan(prior), "prior holds NaN")
    if bits:
        llr, ones = np.clip(prior, LOG_ZERO, -LOG_ZERO).swapaxes(0, 1), points.labels
        selector = np.concatenate([ones, (1 - ones) * points.bit_mask[:, None]], -1, dtype=prior.dtype)
        prior = (-np.logaddexp(0, np.concatenate([-llr, llr], -1)) @ selector.swapaxes(1, 2)).swapaxes(0, 1)
    else:
        possible = ((prior > -np.inf) & points.point_mask).any(-1) & (prior < np.inf).all(-1)
        _require(possible, "prior must be log probabilities that allow a point of each user")
        prior = np.where(points.point_mask, np.maximum(prior, LOG_ZERO), LOG_ZERO)
        prior -= prior.max(-1, keepdims=True)
        prior -= np.log(np.exp(prior).sum(-1, keepdims=True))
    return np.where(points.point_mask, np.maximum(prior, LOG_ZERO), LOG_ZERO)


def _require(condition: ArrayLike, message: str) -> None:
    if not np.all(condition):
        raise InputError(message)
