"""A whole link that the user has built."""

from typing import Any, Self

from ncsim.catalog.entry import Entry
from ncsim.catalog.spec import Spec
from ncsim.support import InputError
from ncsim.support.overrides import overrides


class LinkSpec(Spec[Entry]):
    """A link. Its channel, code and demapper have specs of their own, so this one stands for the rest of it."""

    kind, entries = "link", {}

    def settings(self) -> dict[str, Any]:
        """Return the settings that describe it, or refuse what a campaign would skip."""
        link = self.instance
        if overrides(link, "call"):
            raise InputError(
                f"a campaign numbers its frames, which {self.label}.call cannot: override simulate or "
                "receive in its place"
            )
        link._sender()  # Checks parts that were changed in place.
        parts = {name: getattr(link, name) for name in ("channel", "code", "demapper", "seed")}
        parts |= {"crc": link.crc} if link.crc else {}
        if link.traffic is not None:
            parts |= vars(link.traffic) | {"frame_gains": link.frame_gains}
            parts |= {"activity_detector": link.activity_detector or "covariance"}
        assume = {"noise_db": link.noise_error_db} if link.noise_error_db else {}
        return parts | {"passes": link.num_passes, "extrinsic_scale": link.extrinsic_scale, "assume": assume}

    def beyond_settings(self) -> Self | None:
        """Return it, or ``None`` if its :meth:`settings` build the same link."""
        link = self.instance
        usual = not overrides(link) and link.precision == link.mapper.precision
        matched = link.demapper.constellation == link.mapper.constellation
        return None if usual and matched and not self.options else self

    def ebno_minus_snr_db(self) -> float:
        """Return what the link adds to an SNR to give Eb/N0, by whichever conversion is the user's."""
        link = self.instance
        return float(-link.ebno_to_snr(0.0) if overrides(link, "ebno_to_snr") else link.snr_to_ebno(0.0))

    def _described(self) -> dict[str, Any]:
        link = self.instance
        own = link._own_helpers() | ({} if link.mapper._is_stock else {"mapper": link.mapper})
        noise = {} if link.extra_noise is None else {"extra_noise": link.extra_noise}
        return {name: type(part).__name__ for name, part in own.items()} | noise
