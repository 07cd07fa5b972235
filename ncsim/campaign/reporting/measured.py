"""The numbers of measured curves: their table, axes, crossings and gains. Figures are made from these."""

from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.reporting import crossings, swept, table
from ncsim.campaign.reporting.tally import MeasuredCurve
from ncsim.support import InputError, checks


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
        known = (*table.ERROR_RATES, *table.RATES, "tv", "goodput")
        return [name for name in known if name in self._table and self._table[name].notna().any()] or ["ber"]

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
        """Return where each curve falls to ``level``, with its 95% interval, or a note on why it does not.

        ``metric`` is "ber", "bler" or "ser", and ``x`` is "snr" or "ebno". If ``x`` names a swept number, a last
        column has its values.
        """
        checks.choice("error rate", metric, table.ERROR_RATES)
        decibels, key = (self.axis(), None) if x is None else self.axes(x)
        found = crossings.crossings(self._table, metric, level, decibels)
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
