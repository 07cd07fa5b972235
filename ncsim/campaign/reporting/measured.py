"""The numbers of measured curves: their table, axes, crossings and gains. Figures are made from these."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.reporting import crossings, swept, table
from ncsim.campaign.reporting.tally import MeasuredCurve
from ncsim.catalog.metrics import METRICS, column_of
from ncsim.support import InputError, checks, notices

if TYPE_CHECKING:
    from ncsim.campaign.reporting.loads import Limit


class Measured:
    """The part of ``Results`` that neither draws nor writes."""

    def __init__(
        self, curves: Sequence[MeasuredCurve], complete: bool = True, labels: Sequence[str] = ()
    ) -> None:
        self.curves, self.complete = tuple(curves), complete
        self.labels = list(labels) or curve_labels([c.info for c in curves], [c.origin for c in curves])

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = [
            row
            for curve, label in zip(self.curves, self.labels, strict=True)
            for row in table.rows(curve.info, label, curve.points, curve.user)
        ]
        frame = pd.DataFrame(rows)
        if "reuse" in frame:
            frame["reuse"] = frame["reuse"].fillna(1.0)
        first = list(table.COLUMNS)
        if any(curve.user is not None for curve in self.curves):
            first.insert(first.index("label") + 1, "user")
        return frame.reindex(
            columns=[*first, *(name for name in frame if name not in first and frame[name].notna().any())]
        )

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each curve and SNR point that was simulated, as in ``results.csv``."""
        return self._table.copy()

    @property
    def metrics(self) -> list[str]:
        """The columns that can be plotted."""
        known = dict.fromkeys([*METRICS, *(name for curve in self.curves for name in curve.info.own_metrics)])
        return [name for name in known if name in self._table and self._table[name].notna().any()] or ["ber"]

    def _column(self, metric: str) -> str:
        """Return the column of a metric that can be crossed, or refuse it."""
        if (column := column_of(metric)) in METRICS and column not in self._table:
            raise InputError(f"these runs did not measure {metric}: give it to a run's --metrics")
        return checks.choice("metric", column, dict.fromkeys([*table.ERROR_RATES, *self.metrics]))

    def axis(self, x: str | None = None) -> str:
        """Return the column for ``x``, "snr" or "ebno"; by default, that in which the points were given."""
        if x is None:
            return "ebno_db" if {curve.info.axis for curve in self.curves} == {"ebno"} else "snr_db"
        return self.axes(x)[0]

    def axes(self, x: str | None = None, crossed: bool = False) -> tuple[str, str | None]:
        """Return the column of the decibels, and the swept number that is the axis, if one is.

        ``x`` is "snr", "ebno", a swept number, or one of each, as in "bits,ebno". By default a swept number is the axis
        if it is the only one, and if there is only one SNR or the curves are to be ``crossed`` with a level.
        """
        words = [] if x is None else [word.strip() for word in str(x).lower().split(",")]
        units = [word.removesuffix("_db") for word in words if word.removesuffix("_db") in ("snr", "ebno")]
        if len(units) > 1 or len(words) - len(units) > 1:
            raise InputError(
                f"the axis is snr, ebno, a swept number, or one of each as in bits,ebno; got {x!r}"
            )
        decibels = f"{units[0]}_db" if units else self.axis()
        if typed := [word for word in words if word.removesuffix("_db") not in units]:
            return decibels, swept.chosen(typed[0], self._swept)
        alone = crossed or (not units and self._table[decibels].nunique() == 1)
        return decibels, self._swept[0] if alone and len(self._swept) == 1 else None

    @cached_property
    def _swept(self) -> list[str]:
        return swept.keys(*swept.described(self.curves))

    def crossings(self, level: float = 1e-3, metric: str = "ber", x: str | None = None) -> pd.DataFrame:
        """Return where each curve crosses ``level``, with its 95% interval, or a note on why it does not.

        ``metric`` is any of :attr:`metrics`, and ``x`` is "snr" or "ebno". If ``x`` names a swept number, a last
        column has its values.
        """
        decibels, key = (self.axis(), None) if x is None else self.axes(x)
        found = crossings.crossings(self._table, self._column(metric), level, decibels)
        if key is None:
            return found
        values = {
            label: swept.numbers(c.info).get(key) for label, c in zip(self.labels, self.curves, strict=True)
        }
        return found.assign(**{key: found["label"].map(values)})

    def gains(
        self, level: float = 1e-3, metric: str = "ber", x: str | None = None, reference: str | None = None
    ) -> pd.DataFrame:
        """Return the gains in dB between all :meth:`crossings`, or over the curve labelled ``reference``."""
        names = {curve.info.demapper: label for curve, label in zip(self.curves, self.labels, strict=True)}
        if reference not in self.labels and len(names) == len(self.curves):
            reference = names.get(reference or "", reference)
        return crossings.gains(self.crossings(level, metric, self.axis(x)), reference)

    def distances(self, level: float = 1e-2, metric: str = "bler", x: str | None = None) -> pd.DataFrame:
        """Return by how many dB each curve's crossing of a packet error rate lies above each limit for its load.

        The interval is the crossing's. Curves that the limits do not describe are named in a warning, and left out.
        """
        checks.choice("packet error rate", column_of(metric), [m for m in METRICS if METRICS[m].of_packets])
        axis, rows = self.axis(x), []
        for label, *ends, note in self.crossings(level, metric, axis).itertuples(index=False):
            for limit in self._limits_on(label, axis):
                at = limit.crossing(level)
                rows.append((label, limit.label, at, *(end - at for end in ends), note))
        return pd.DataFrame(rows, columns=["label", "limit", axis, "distance_db", "low", "high", "note"])

    def _limits_on(self, label: str, axis: str) -> list["Limit"]:
        offset = self.curves[self.labels.index(label)].info.ebno_minus_snr_db * (axis == "ebno_db")
        return [limit._replace(snr_db=limit.snr_db + offset) for limit in self._limits.get(label, ())]

    @cached_property
    def _limits(self) -> dict[str, list["Limit"]]:
        """By label. The curves that they do not describe are named, and refused if those are all."""
        from ncsim.campaign.reporting.loads import limits_of

        found, causes = {}, dict[str, list[str]]()
        for curve, label in zip(self.curves, self.labels, strict=True):
            try:
                if curve.user is not None:
                    raise InputError("they hold for the mean over the users")
                found[label] = limits_of(curve.info)
            except InputError as error:
                causes.setdefault(str(error), []).append(label)
        said = ". ".join(f"no limits for {' or '.join(labels)}: {cause}" for cause, labels in causes.items())
        if said and not found:
            raise InputError(said)
        if said:
            notices.warn(said)
        return found
