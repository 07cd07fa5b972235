"""The search for the users that sent in a frame."""

from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog.demappers import check_sizes
from ncsim.catalog.traffic import ACTIVITY_DETECTORS, Traffic, as_traffic
from ncsim.constellations.constellation import Constellation, as_constellation
from ncsim.fading.correlation import read_only_correlation
from ncsim.kernels.activity import CovarianceSearch, Known
from ncsim.layers.base import Layer, serializable
from ncsim.layers.graphs import call_numpy
from ncsim.layers.settings import Setting
from ncsim.support import InputError, checks


@serializable
class ActivityDetector(Layer):
    """Estimates a frame's gains from its sample covariance. A detector of your own overrides :meth:`estimate`.

    Called as ``detector(y, no)``, with ``y [F, blocks, T, N]`` and one noise variance; returns the gains ``[F, K]``,
    which are 0 for the users that it takes to be silent.

    Args:
        constellation, correlation: those of all registered users.
        traffic: the ``Traffic`` that it assumes. Of a number of active users it takes only their share.
        threshold: the log odds of sending above which a user is found. A lower one misses fewer users.
    """

    constellation = Setting(lambda name, value: as_constellation(value))
    correlation = Setting(read_only_correlation)
    traffic = Setting(as_traffic)
    threshold = Setting(ACTIVITY_DETECTORS["covariance"].options["threshold"].check)
    _in_config = ("constellation", "correlation", "traffic", "threshold")

    def __init__(
        self,
        constellation: Constellation,
        correlation: ArrayLike,
        traffic: Traffic,
        threshold: float = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.constellation, self.correlation = constellation, correlation
        self.traffic, self.threshold = traffic, threshold

    def estimate(self, y: np.ndarray, no: float, known: Known) -> np.ndarray:
        """Return the gains ``[K]`` in one frame ``y [blocks, T, N]``, in NumPy.

        In later passes, ``known`` maps each user whose packet was accepted to its points ``[blocks, T]``, times the
        root of its gain. Those users keep their gains, whatever this returns for them.
        """
        return self._search(y, no, known)

    def checked_estimate(self, y: np.ndarray, no: float, known: Known) -> np.ndarray:
        """Return the result of :meth:`estimate`, or refuse it."""
        gains, users = checks.array(self.estimate(y.astype(complex), no, known)), len(self.correlation)
        if gains.shape != (users,) or np.iscomplexobj(gains) or not ((gains >= 0) & (gains < np.inf)).all():
            raise InputError(
                f"{type(self).__name__}.estimate must return K={users} finite gains of 0 or more"
            )
        return gains.astype(float)

    def call(self, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        def each(frames: np.ndarray, no: np.ndarray) -> list[np.ndarray]:
            sizes = self.constellation.coherence_time, self.correlation.shape[1]
            if frames.shape[2:] != sizes or not np.isfinite(frames).all():
                raise InputError(
                    f"y must be finite, of shape [F, blocks, T, N] with (T, N) = {sizes}, got {y.shape}"
                )
            found = [self.checked_estimate(frame, checks.number("no", no[()], 0), {}) for frame in frames]
            return [np.array(found, self.rdtype.as_numpy_dtype)]

        return call_numpy(each, [y, no], [self.rdtype], type(self).__name__, "save it as a .keras file")[0]

    def _check_settings(self) -> None:
        check_sizes(self.constellation, self.correlation)
        self.traffic.share(len(self.correlation))

    @cached_property
    def _search(self) -> CovarianceSearch:
        return CovarianceSearch(self.constellation, self.correlation, self.traffic, self.threshold)
