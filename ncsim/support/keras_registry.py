"""Lets ``keras.saving.load_model`` find ncsim's layers after a bare ``import ncsim``, which loads no Keras.

Keras opens only classes that are registered with it. Once Keras is imported, before or after ncsim, each
layer gets a stand-in there that loads the real class on first use.
"""

import importlib.abc
import importlib.machinery
import importlib.util
import pkgutil
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any


def register_with_keras(homes: Mapping[str, str]) -> None:
    """Register the classes with these names in these modules of ncsim, now or as soon as Keras is imported."""
    if "keras" in sys.modules:
        _register(sys.modules["keras"], homes)
    else:
        sys.meta_path.insert(0, _AfterKeras(homes))


def _register(keras: ModuleType, homes: Mapping[str, str]) -> None:
    def from_config(cls: type, config: dict[str, Any]) -> Any:
        return pkgutil.resolve_name(f"ncsim.{homes[cls.__name__]}:{cls.__name__}").from_config(config)

    for name in homes:
        stand_in = type(name, (), {"from_config": classmethod(from_config)})
        keras.saving.get_custom_objects().setdefault(f"ncsim>{name}", stand_in)


class _AfterKeras(importlib.abc.MetaPathFinder):
    def __init__(self, homes: Mapping[str, str]) -> None:
        self._homes, self._searching = homes, False

    def find_spec(
        self, name: str, path: object, target: object = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != "keras" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register(module, self._homes)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
