"""Lets ``keras.saving.load_model`` find ncsim's layers after a bare ``import ncsim``, which loads no Keras.

Keras opens only classes that are registered with it. Once Keras is imported, before or after ncsim, each
layer gets a stand-in there that loads the real class on first use.
"""

import importlib.abc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any


def register_with_keras(names: Iterable[str]) -> None:
    """Register these public classes of ncsim, now or as soon as Keras is imported."""
    if "keras" in sys.modules:
        _register(sys.modules["keras"], list(names))
    else:
        sys.meta_path.insert(0, _AfterKeras(list(names)))


def _register(keras: ModuleType, names: list[str]) -> None:
    def from_config(cls: type, config: dict[str, Any]) -> Any:
        return getattr(sys.modules["ncsim"], cls.__name__).from_config(config)

    for name in names:
        stand_in = type(name, (), {"from_config": classmethod(from_config)})
        keras.saving.get_custom_objects().setdefault(f"ncsim>{name}", stand_in)


class _AfterKeras(importlib.abc.MetaPathFinder):
    def __init__(self, names: list[str]) -> None:
        self._names, self._searching = names, False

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
                _register(module, self._names)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
