"""A part that is not built yet: ``ep``, ``polar(list_size=4)``, ``module:Class`` or the class itself."""

import inspect
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import ncsim
from ncsim.catalog import importing
from ncsim.catalog.entry import Entry, Options
from ncsim.catalog.values import literal, spell, split_list
from ncsim.support import InputError, checks
from ncsim.support.loading import import_tensorflow

CALL = re.compile(r"\s*([\w-]+|\w+(?:\.\w+)*:\w+)\s*(?:\((.*)\))?\s*", re.DOTALL)

E = TypeVar("E", bound=Entry)


@dataclass(frozen=True)
class Spec(Generic[E]):
    """A part by name. Each kind has a subclass, which sets ``kind`` and ``entries``.

    Attributes:
        name: a name in the catalog, or ``module:Class``.
        options: the part's own arguments.
        cls: the class itself, where Python code gave it in place of a name.
    """

    kind: ClassVar[str]
    entries: ClassVar[Mapping[str, Entry]]
    #: Arguments that the link gives, and that are therefore no options.
    supplied: ClassVar[Collection[str]] = ()

    name: str
    options: Options = field(default_factory=dict)
    cls: type | None = None

    @classmethod
    def parse(cls, value: object) -> Self:
        """Return the part for text such as ``"ep(num_iter=3)"``, or for a class."""
        if isinstance(value, cls):
            return value
        if isinstance(value, type):
            built_in = {entry.class_name: name for name, entry in cls.entries.items() if not entry.fixed}
            if value.__name__ in built_in and value.__module__.startswith("ncsim."):
                return cls(built_in[value.__name__])
            return cls(f"{value.__module__}:{value.__name__}", cls=value)
        match = CALL.fullmatch(value) if isinstance(value, str) else None
        if match is None:
            raise InputError(
                f"{value!r} is no {cls.kind}: give a name, name(option=value), module:Class or a class"
            )
        name, options = match[1], {}
        for item in split_list(match[2] or ""):
            key, equals, text = item.partition("=")
            if not equals:
                raise InputError(f"in {value!r}, write each option as name=value, got {item!r}")
            key = key.strip().replace("-", "_")
            options[key if ":" in name else key.lower()] = literal(text)
        if ":" not in name:
            name = checks.choice(cls.kind, name.lower().replace("_", "-"), cls.entries)
        return cls(name, options)

    @property
    def is_custom(self) -> bool:
        """Whether it is the user's own class."""
        return ":" in self.name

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
        """Return the options that it has. For the user's own class, this imports it."""
        return (set(self._parameters()) if self.is_custom else set(self.entry.options)) - set(self.supplied)

    def source_digest(self) -> str:
        """Return a digest of the user's code, without running its module; "" for a built-in part."""
        if self.cls is not None:
            return importing.class_digest(self.cls)
        return importing.module_digest(self.name) if self.is_custom else ""

    def _bases(self) -> dict[str, type]:
        """Return the classes from which the user's own may derive, by name."""
        return {f"ncsim.{self.kind.title()}": getattr(ncsim, self.kind.title())}

    def _load(self) -> type:
        found = self.cls or (importing.load(self.name) if self.is_custom else None)
        import_tensorflow()
        if not self.is_custom:
            return getattr(ncsim, self.entry.class_name)
        if not (isinstance(found, type) and issubclass(found, tuple(self._bases().values()))):
            module, _, name = self.name.partition(":")
            raise InputError(
                f"the module {module} has no subclass of {' or '.join(self._bases())} named {name!r}"
            )
        return found

    def _parameters(self) -> dict[str, inspect.Parameter]:
        """Return the constructor's arguments, and those of its bases as far as ``**kwargs`` passes them on."""
        found: dict[str, inspect.Parameter] = {}
        for cls in self._load().__mro__:
            if cls.__module__.startswith("keras.") or cls is object:
                break
            own = (
                list(inspect.signature(vars(cls)["__init__"]).parameters.values())
                if "__init__" in vars(cls)
                else []
            )
            found = {
                p.name: p for p in own[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
            } | found
            if own and own[-1].kind != own[-1].VAR_KEYWORD:
                break
        return found

    def _construct(self, *args: object, **arguments: object) -> Any:
        cls, fixed = self._load(), {} if self.is_custom else self.entry.fixed
        try:
            return cls(*args, **{**fixed, **self.options, **arguments})
        except (TypeError, ValueError) as error:
            lacks_argument = isinstance(error, TypeError) and " required " in str(error)
            if isinstance(error, InputError) or not (self.is_custom and (self.options or lacks_argument)):
                raise
            known = self.option_names()
            hints = [checks.suggestion(key, known) for key in self.options if key not in known]
            cause = "refused its options" if self.options else "could not be built"
            raise InputError(f"{self.name} {cause}: {error}.{''.join(hints)}") from error
