"""What the three codes of 3GPP share: a choice between Sionna's decoder and ncsim's compiled one."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from ncsim.catalog.codes import CODES
from ncsim.codes.base import Code
from ncsim.layers.graphs import call_numpy
from ncsim.layers.settings import Setting
from ncsim.support.overrides import overrides


class StandardCode(Code):
    """A code with an entry in the catalog. A subclass sets ``catalog_name`` and writes :meth:`_kernel`."""

    catalog_name: ClassVar[str]
    known_to_decode = True
    decoder: Setting[Any] = Setting()
    early_exit: Setting[Any] = Setting()

    def __init__(self, k: int, n: int, decoder: str, early_exit: bool, **kwargs: Any) -> None:
        super().__init__(k, n, **kwargs)
        for name, value in self._checked(decoder, early_exit).items():
            # A user's subclass may have a method of that name.
            if isinstance(getattr(type(self), name), Setting):
                setattr(self, name, value)

    @property
    def has_soft_decoder(self) -> bool:
        return CODES[self.catalog_name].soft or super().has_soft_decoder

    @property
    def array_decoder(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return self._kernel(codeword=False) if self.decoder == "compiled" and self.traceable else None

    def arguments(self) -> dict[str, Any]:
        chosen = {"decoder": self.decoder} if self._chooses else {}
        return super().arguments() | chosen | ({"early_exit": True} if chosen and self.early_exit else {})

    @property
    def _chooses(self) -> bool:
        """Whether ``decoder`` is that choice. A user's subclass that decodes by itself may keep a block there."""
        return not overrides(self, "decode") or self.decoder in ("sionna", "compiled")

    def _check_settings(self) -> None:
        if self._chooses:
            self._checked(self.decoder, self.early_exit)
        super()._check_settings()

    def _checked(self, decoder: str, early_exit: bool) -> dict[str, Any]:
        given = {"decoder": decoder, "early_exit": early_exit}
        options = CODES[self.catalog_name].clean(self.catalog_name, given)
        return {name: options[name] for name in given}

    def _kernel(self, codeword: bool) -> Callable[[np.ndarray], np.ndarray]:
        """Return ncsim's decoder: the LLRs of the information bits, and if asked then of the codeword."""
        raise NotImplementedError

    def _compiled(self, llr: tf.Tensor, codeword: int = 0) -> tf.Tensor:
        """Run the kernel, for the information bits and so many of the ``codeword``."""
        decode, what = self._kernel(codeword > 0), f"ncsim's {CODES[self.catalog_name].label} decoder"
        mend = 'save the link as a .keras file, or take decoder="sionna" and one pass of a turbo or LDPC code'
        (found,) = call_numpy(lambda rows: [decode(rows)], [tf.stop_gradient(llr)], [self.rdtype], what, mend)
        return tf.ensure_shape(found, [None, self.k + codeword])
