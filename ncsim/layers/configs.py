"""Configs from which a saved layer is built again, the user's own included."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import asdict
from typing import Any, Self

import keras
import numpy as np
from keras.src.backend.common.global_state import get_global_attribute
from sionna.phy.block import Object as SionnaObject

from ncsim.catalog.importing import default_precision
from ncsim.catalog.traffic import Traffic
from ncsim.constellations.constellation import Constellation
from ncsim.layers.settings import Adjustable
from ncsim.support import InputError, notices
from ncsim.support.overrides import overrides

FORMAT_VERSION = 1
NO_LEGACY_H5 = (
    "Keras cannot reopen a link, or a layer made of others, from a legacy .h5 model: save to a .keras file"
)
_carried: ContextVar[list[Any] | None] = ContextVar("carried", default=None)


@contextlib.contextmanager
def carrying(objects: list[Any]) -> Iterator[list[Any]]:
    """Let configs hold any object meanwhile, as its place in this list. That serves copies, not files."""
    token = _carried.set(objects)
    try:
        yield objects
    finally:
        _carried.reset(token)


class Configured(Adjustable):
    """A layer whose config holds its arguments, and what was assigned to it since."""

    #: The arguments that a class adds to those of its bases, and keeps as attributes of the same names.
    _in_config: tuple[str, ...] = ("name", "trainable")

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, which ``get_config`` stores. Subclasses may add their own."""
        names = [name for cls in reversed(type(self).__mro__) for name in vars(cls).get("_in_config", ())]
        return {name: getattr(self, name) for name in names}

    def _assigned_attributes(self) -> dict[str, Any]:
        """Return what was assigned after the constructor, for a reloaded layer to be given again."""
        if loss := self._loss_in_copies():
            notices.warn(loss)
        names = (self._construction.assigned if self._construction else set()) - self._of_keras
        return {name: value for name, value in vars(self).items() if name in names and _is_plain(value)}

    def _loss_in_copies(self) -> str:
        """Return a sentence on the assigned methods, which belong to this very layer; "" if there are none."""
        lost = ", ".join(sorted(name for name in self._hidden if not _is_plain(vars(self).get(name))))
        return lost and f"a copy of this {type(self).__name__} lacks its assigned {lost}: use a subclass"

    def get_config(self) -> dict[str, Any]:
        config = self.arguments()
        holds_layers = any(isinstance(value, keras.layers.Layer) for value in config.values())
        if holds_layers and get_global_attribute("use_legacy_config"):
            raise InputError(NO_LEGACY_H5)
        if attributes := {
            name: value for name, value in self._assigned_attributes().items() if name not in config
        }:
            config["attributes"] = attributes
        # A constructor of the user's own, with no word on how to call it, will be called again as it was.
        told = overrides(self, "arguments", "get_config", "from_config")
        if self._construction and not told and overrides(self, "__init__"):
            config["call"] = {"args": list(self._construction.args), "kwargs": self._construction.kwargs}
        return {"format_version": FORMAT_VERSION} | _encode(config)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        version = config.pop("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise InputError(
                f"this model has format version {version}, and this ncsim reads up to {FORMAT_VERSION}: upgrade ncsim"
            )
        arguments = {key: _decode(value) for key, value in config.items()}
        call, attributes = arguments.pop("call", None), arguments.pop("attributes", {})
        if call is None:
            layer = cls(**arguments)
        else:
            with default_precision(arguments["precision"]):
                layer = cls(*call["args"], **call["kwargs"])
            built = vars(layer) | layer.arguments()
            for key, stored in arguments.items():  # Such as a drawn seed, or a part that was changed.
                is_attribute = key == "trainable" or (key in vars(layer) and vars(layer)[key] is built[key])
                if is_attribute and not _is_same(built[key], stored):
                    attributes[key] = stored
        for name, value in attributes.items():
            setattr(layer, name, value)
        return layer


def _encode(value: Any) -> Any:
    if isinstance(value, Constellation):
        return {"users": [_encode(user) for user in value.users]}
    if isinstance(value, Traffic):
        return {"law_of_gains": asdict(value)}
    carried, is_large = _carried.get(), isinstance(value, np.ndarray) and value.size > 2**16
    if carried is not None and (is_large or not (_is_plain(value) or isinstance(value, dict | list))):
        carried.append(value)
        return {"carried": len(carried) - 1}
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, SionnaObject):
        raise InputError(
            f"Sionna's {type(value).__name__} has no config, so it cannot be saved: create it in the constructor "
            "of a Keras layer or of a subclass of ncsim.SionnaCode or SionnaChannel, or save the link's weights alone"
        )
    return value  # Keras itself stores a layer, once even if several others hold it.


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class_name" in value:
        return keras.saving.deserialize_keras_object(value)
    if set(value) == {"carried"} and (carried := _carried.get()):
        return carried[value["carried"]]
    if set(value) == {"users"}:
        return Constellation(_decode(value["users"]))
    if set(value) == {"law_of_gains"}:
        return Traffic(**value["law_of_gains"])
    if set(value) == {"real", "imag"}:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    if set(value) == {"array", "dtype"}:
        return np.array(value["array"], value["dtype"])
    if set(value) == {"complex"}:
        return complex(*value["complex"])
    return {key: _decode(item) for key, item in value.items()}


def _is_plain(value: object) -> bool:
    """Return whether ``value`` is data or a layer, and not a tensor or some other object of the moment."""
    if isinstance(value, list | tuple):
        return all(isinstance(item, int | float | str) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return value is None or isinstance(value, int | float | complex | str | Traffic | keras.layers.Layer)


def _is_same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b
