"""No assignment to a layer is ignored: it takes effect, or an error says how to rebuild."""

import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Generic, TypeVar

import keras

from ncsim.support import InputError
from ncsim.support.overrides import note_class, overrides

T = TypeVar("T")


class Setting(Generic[T]):
    """An attribute that may be assigned at any time. It holds what ``check(name, value)`` returns."""

    def __init__(self, check: Callable[[str, Any], T] = lambda name, value: value) -> None:
        self.check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, layer: object, owner: type | None = None) -> T:
        if layer is None:
            return self  # type: ignore[return-value]
        if self.name not in vars(layer):
            raise AttributeError(self.name)
        return vars(layer)[self.name]

    def __set__(self, layer: object, value: object) -> None:
        vars(layer)[self.name] = self.check(self.name, value)


class Adjustable(keras.layers.Layer):
    """A layer that keeps all that it derives from its settings in cached properties.

    Assigning a ``Setting`` drops those, and runs :meth:`_check_settings`. The other attributes that ncsim's
    constructors set refuse an assignment. The user's own attributes are free.
    """

    #: The constructor's ``args`` and ``kwargs``, and the names ``assigned`` since; ``None`` until it has ended.
    _construction: SimpleNamespace | None = None
    #: Counts the assignments to settings and methods.
    _settings_revision = 0
    #: The methods and class attributes that assignments have hidden since it was built.
    _hidden: frozenset[str] = frozenset()

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._of_keras = frozenset(vars(self))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        inherited = "__init__" not in vars(cls)
        construct = cls.__init__

        @functools.wraps(construct)
        def construct_and_check(self: Adjustable, *args: Any, **kwargs: Any) -> None:
            # Looked up late, since a class with several bases may put another constructor next.
            (super(cls, self).__init__ if inherited else construct.__get__(self))(*args, **kwargs)  # type: ignore[misc]
            if ours:
                self._fixed_attributes = frozenset(vars(self)) - self._of_keras
            if type(self) is cls:
                self._check_settings()
                self._construction = SimpleNamespace(args=args, kwargs=kwargs, assigned=set())

        construct_and_check.__signature__ = inspect.signature(construct)  # type: ignore[attr-defined]
        construct_and_check.stands_for = None if inherited else construct  # type: ignore[attr-defined]
        cls.__init__ = construct_and_check  # type: ignore[method-assign]
        ours = note_class(cls)

    def _check_settings(self) -> None:
        """Refuse settings that do not go together. It runs after the constructor and after each assignment."""

    def __setattr__(self, name: str, value: Any) -> None:
        declared = getattr(type(self), name, None)
        if isinstance(declared, Setting):
            self._drop_derived()
        if name.startswith("_") or self._construction is None:
            return super().__setattr__(name, value)
        if isinstance(declared, Setting):
            self._change_setting(name, value)
        elif name in self._fixed_attributes or self._is_derived(name):
            kind = type(self).__name__
            raise InputError(
                f"{kind}.{name} cannot be assigned: build a new {kind} with other arguments. A link takes a new "
                "part by assignment, as in link.mapper = ..."
            )
        else:
            super().__setattr__(name, value)
            if hasattr(type(self), name) and name not in self._of_keras:
                self._hidden |= {name}
                if inspect.isfunction(declared):
                    self._drop_derived()
                    self._settings_revision += 1
        self._construction.assigned.add(name)

    def _change_setting(self, name: str, value: Any) -> None:
        old = vars(self)[name]
        try:
            super().__setattr__(name, value)
            self._check_settings()
        except BaseException:
            self.__dict__[name] = old
            self._drop_derived()
            raise
        finally:
            self._settings_revision += 1
            for discarded in [part for part in (old, value) if part is not vars(self)[name]]:
                self._tracker.untrack(discarded)

    def _drop_derived(self) -> None:
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                del self.__dict__[name]

    def _is_derived(self, name: str) -> bool:
        if isinstance(declared := getattr(type(self), name, None), functools.cached_property):
            return not overrides(type(self), name)
        return isinstance(declared, property) and declared.fset is None
