"""EP, checked and mended by a search of the exact posterior, with restarts on the blocks that fit badly."""

from typing import Any

import numpy as np
from scipy.special import gammainccinv

from ncsim.kernels import ep, list_search, mmse_sia, pocis
from ncsim.kernels.model import LOG_ZERO, SignalModel

# The hints of one slice of blocks stay under this many numbers.
_SLICE_ITEMS = 2**23


class EPList:
    """Called as a ``Detector`` is.

    Args:
        model: the model for EP, with the antennas not split.
        split: the model for the other detectors.
        damping: EP's, one entry an iteration.
        list_size: the centres that the search visits beyond its guesses.
        restart_rate: the share of rightly decided blocks that are taken to fit badly.
        with_pocis: whether POCIS applies.
    """

    def __init__(
        self,
        model: SignalModel,
        split: SignalModel,
        damping: np.ndarray,
        list_size: int,
        restart_rate: float,
        with_pocis: bool,
    ) -> None:
        num_users, num_points, time = model.points.shape
        self._slice = max(1, _SLICE_ITEMS // (num_users * num_points))
        self._orders = [
            ep.detector(_starting_with(model, first), damping, len(damping)) for first in range(num_users)
        ]
        self._others = [
            mmse_sia.detector(split, damping),
            *([pocis.detector(split, 3)] if with_pocis else []),
        ]
        guesses = 1 + len(self._others)
        self._quick = list_search.detector(split, guesses, guesses + list_size)
        guesses += num_users
        self._thorough = list_search.detector(split, guesses, guesses + 2 * list_size)
        # Under the points that were sent, y^H C^-1 y is Gamma distributed with shape T N.
        self._worst_fit = gammainccinv(time * model.correlation.shape[1], restart_rate)

    def __call__(
        self,
        y: np.ndarray,
        no: np.ndarray,
        log_prior: np.ndarray | None,
        hints: None,
        llr: bool,
        log_posterior: bool,
    ) -> tuple[np.ndarray, ...]:
        slices = [slice(first, first + self._slice) for first in range(0, max(len(y), 1), self._slice)]
        parts = [
            self._detect(y[rows], no[rows], _rows(log_prior, rows), llr, log_posterior) for rows in slices
        ]
        return tuple(
            np.concatenate(outputs) if len(parts) > 1 else outputs[0] for outputs in zip(*parts, strict=True)
        )

    def _detect(
        self, y: np.ndarray, no: np.ndarray, log_prior: np.ndarray | None, llr: bool, log_posterior: bool
    ) -> list[np.ndarray]:
        decided, _, beliefs = self._orders[0](y, no, log_prior, None, False, True)
        guesses = [decided, *(other(y, no, log_prior, None, False, False)[0] for other in self._others)]
        *found, misfit = self._quick.run(y, no, log_prior, _hints(beliefs, guesses), llr, log_posterior)
        doubtful = np.flatnonzero(misfit > self._worst_fit)
        if not len(doubtful):
            return found

        y, no, log_prior = y[doubtful], no[doubtful], _rows(log_prior, doubtful)
        guesses = [guess[doubtful] for guess in (*guesses, found[0])]
        for first, restart in enumerate(self._orders[1:], 1):
            rolled = None if log_prior is None else np.roll(log_prior, -first, axis=1)
            guesses.append(np.roll(restart(y, no, rolled, None, False, False)[0], first, axis=1))
        for output, better in zip(
            found,
            self._thorough(y, no, log_prior, _hints(beliefs[doubtful], guesses), llr, log_posterior),
            strict=True,
        ):
            output[doubtful] = better
        return found


def _starting_with(model: SignalModel, first: int) -> SignalModel:
    fields = ("sizes", "bases", "dims", "points", "correlation", "roots")
    rolled: dict[str, Any] = {name: np.roll(getattr(model, name), -first, axis=0) for name in fields}
    return model._replace(**rolled)


def _rows(array: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    return None if array is None else array[rows]


def _hints(beliefs: np.ndarray, guesses: list[np.ndarray]) -> np.ndarray:
    hints = np.concatenate([beliefs, np.stack(guesses, axis=-1)], axis=-1, dtype=beliefs.dtype)
    return np.maximum(hints, LOG_ZERO, out=hints)
