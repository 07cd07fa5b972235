"""A part as the user gives it: ``ep``, ``polar(list_size=4)``, ``module:name``, a class, a function or an instance."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import ncsim
from ncsim.catalog import importing
from ncsim.catalog.entry import Entry, Options
from ncsim.catalog.values import literal, spell, split_list
from ncsim.support import InputError, checks
from ncsim.support.loading import import_tensorflow
from ncsim.support.overrides import overrides

CALL = re.compile(r"\s*([\w-]+|\w+(?:\.\w+)*:\w+)\s*(?:\((.*)\))?\s*", re.DOTALL)

E = TypeVar("E", bound=Entry)


@dataclass(frozen=True)
class Spec(Generic[E]):
    """What it takes to get a part. Each kind has a subclass, which sets ``kind`` and ``entries``.

    Attributes:
        name: a name in the catalog, or ``module:name``.
        options: the part's own arguments. Those of an instance only describe it.
        cls: the class or the function that builds it.
        instance: the part itself, if the user has built it.
        imported: whether those two came from the name, so that another process can import them too.
    """

    kind: ClassVar[str]
    entries: ClassVar[Mapping[str, Entry]]
    #: Arguments that the link gives, and that are therefore no options.
    supplied: ClassVar[Collection[str]] = ()

    name: str
    options: Options = field(default_factory=dict)
    cls: Callable[..., object] | None = None
    instance: Any = None
    imported: bool = False

    @classmethod
    def parse(cls, value: object) -> Self:
        """Return the part for text such as ``"ep(num_iter=3)"``, or for a class, a function or an instance."""
        if isinstance(value, cls):
            return value
        if isinstance(value, type) and not overrides(value):
            for name, entry in cls.entries.items():
                if entry.class_name == value.__name__ and not entry.fixed:
                    return cls(name)
        if callable(value):
            named = type(value) if _is_instance(value) else getattr(value, "func", value)
            name = f"{named.__module__}:{getattr(named, '__name__', type(named).__name__)}"
            return cls(name, instance=value) if _is_instance(value) else cls(name, cls=value)
        match = CALL.fullmatch(value) if isinstance(value, str) else None
        if match is None:
            raise InputError(
                f"{value!r} is no {cls.kind}: give a name, name(option=value), module:name, a class or an instance"
            )
        name, options = match[1], dict[str, Any]()
        for item in split_list(match[2] or ""):
            key, equals, text = item.partition("=")
            if not equals:
                raise InputError(f"in {value!r}, write each option as name=value, got {item!r}")
            key = key.strip().replace("-", "_")
            key = key if ":" in name else key.lower()
            if key in options:
                raise InputError(f"in {value!r}, the option {key} is given twice: give it once, or sweep it")
            options[key] = literal(text)
        if ":" not in name:
            name = checks.choice(cls.kind, name.lower().replace("_", "-"), cls.entries)
        return cls(name, options)

    @property
    def is_custom(self) -> bool:
        """Whether it is the user's own, and not one that the catalog builds."""
        return ":" in self.name

    @property
    def target(self) -> object:
        """The user's class, function or instance, once it is loaded."""
        return self.cls if self.instance is None else self.instance

    @property
    def entry(self) -> E:
        """The entry of a built-in part."""
        return cast(E, self.entries[self.name])

    @property
    def label(self) -> str:
        """Its name in plots."""
        name = self.name.partition(":")[2] if self.is_custom else self.entry.label
        return f"{name} {self._arguments()}".strip()

    def __str__(self) -> str:
        return self.name + self._arguments()

    def _arguments(self) -> str:
        """Options at their defaults stay out, so that a part can gain one and its curves still resume."""
        known = {} if self.is_custom else self.entry.options
        shown = [
            f"{key}={spell(value)}"
            for key, value in sorted(self.options.items())
            if key not in known or value != known[key].default
        ]
        return f"({', '.join(shown)})" if shown else ""

    def with_options(self, options: Options) -> Self:
        """Return it with these options too."""
        return replace(self, options={**self.options, **options})

    def option_names(self) -> set[str]:
        """Return the options that it leaves open. For the user's own, this imports it."""
        if not self.is_custom:
            return set(self.entry.options) - set(self.supplied)
        spec = self.loaded()
        return set(spec._parameters()) - set(self.supplied) if spec.instance is None else set()

    def source_digest(self) -> str:
        """Return a digest of the user's code, without running its module; "" for a built-in part."""
        if self.target is None or self.imported:
            return importing.module_digest(self.name) if self.is_custom else ""
        return importing.class_digest(self.cls or type(self.instance))

    def loaded(self) -> Self:
        """Return it with what its name stands for now, and an instance with the options that it has now."""
        spec = self
        if self.is_custom and self.target is None:
            found = importing.load(self.name)
            cls, instance = (None, found) if _is_instance(found) else (found, None)
            spec = replace(self, cls=cls if callable(cls) else None, instance=instance, imported=True)
            if instance is not None and self.options:
                raise InputError(f"{self.name} is an instance, which takes no options: leave them out")
        kind = type(spec.instance) if spec.cls is None else spec.cls
        if self.is_custom and isinstance(kind, type) and not issubclass(kind, (*self._bases().values(),)):
            module, _, name = self.name.partition(":")
            raise InputError(
                f"the module {module} has no subclass of {' or '.join(self._bases())} named {name!r}"
            )
        return spec if spec.instance is None or spec.imported else replace(spec, options=spec._described())

    def from_catalog(self, precision: str) -> Self:
        """Return the catalog's name and options for an instance that those describe in full; else itself."""
        if not getattr(self.instance, "_is_stock", False) or self.instance.precision != precision:
            return self
        arguments = self.instance.arguments()
        for name, entry in sorted(self.entries.items(), key=lambda item: -len(item[1].fixed)):
            fixed = {key: arguments.get(key) for key in entry.fixed}
            if entry.class_name == type(self.instance).__name__ and fixed == entry.fixed:
                return type(self)(name, {key: arguments[key] for key in entry.options if key in arguments})
        return self

    def _described(self) -> dict[str, Any]:
        """Return the numbers and words that an instance was built with, or was assigned in their place."""
        made, state = getattr(self.instance, "_construction", None), vars(self.instance)
        if made is None:
            return {}
        usual = {name: parameter.default for name, parameter in self._parameters().items()}
        given = inspect.signature(self.instance.__init__).bind_partial(*made.args).arguments | made.kwargs
        given |= {name: state[name] for name in made.assigned & usual.keys() & state.keys()}
        hidden = [*self.supplied, "trainable"]
        if re.sub(r"_\d+$|_", "", self.instance.name) == type(self.instance).__name__.lower():
            hidden.append("name")  # Keras made it up.
        plain = {k: v for k, v in given.items() if isinstance(v, int | float | str) and k not in hidden}
        return {name: value for name, value in plain.items() if repr(value) != repr(usual.get(name))}

    def _bases(self) -> dict[str, type]:
        """Return the classes from which the user's own may derive, by name."""
        return {f"ncsim.{self.kind.title()}": getattr(ncsim, self.kind.title())}

    def _load(self) -> Any:
        """Return the class, or the function that builds the part."""
        spec = self.loaded() if self.target is None else self
        import_tensorflow()
        return (spec.cls or type(spec.instance)) if self.is_custom else getattr(ncsim, self.entry.class_name)

    def _parameters(self) -> dict[str, inspect.Parameter]:
        """Return the constructor's arguments, and those of its bases as far as ``**kwargs`` passes them on."""
        found: dict[str, inspect.Parameter] = {}
        if not isinstance(maker := self._load(), type):
            return {k: p for k, p in inspect.signature(maker).parameters.items() if "VAR" not in p.kind.name}
        for cls in maker.__mro__:
            if cls.__module__.startswith("keras.") or cls is object:
                break
            if "__init__" not in vars(cls):
                continue
            own = list(inspect.signature(vars(cls)["__init__"]).parameters.values())
            found = {
                p.name: p for p in own[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
            } | found
            if own and own[-1].kind != own[-1].VAR_KEYWORD:
                break
        return found

    def _construct(self, *args: object, **arguments: object) -> Any:
        spec = self.loaded()
        if spec.instance is not None:
            return spec.instance
        cls, fixed = spec._load(), {} if self.is_custom else self.entry.fixed
        try:
            part = cls(*args, **{**fixed, **self.options, **arguments})
        except (TypeError, ValueError) as error:
            lacks_argument = isinstance(error, TypeError) and " required " in str(error)
            if isinstance(error, InputError) or not (self.is_custom and (self.options or lacks_argument)):
                raise
            known = spec.option_names()
            hints = [checks.suggestion(key, known) for key in self.options if key not in known]
            cause = "refused its options" if self.options else "could not be built"
            raise InputError(f"{self.name} {cause}: {error}.{''.join(hints)}") from error
        if not isinstance(part, (*self._bases().values(),)):
            raise InputError(
                f"{self.name} must return an instance of {' or '.join(self._bases())}, got {part!r}"
            )
        return part


def _is_instance(value: object) -> bool:
    """Return whether it is a Keras layer or a Sionna block, and not something that builds one."""
    return hasattr(value, "call") and not isinstance(value, type)
