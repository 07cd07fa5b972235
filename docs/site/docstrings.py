"""Google-style docstrings, taken apart so that a class can borrow its bases' words for an argument."""

import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from docs.site.markup import nested

_SECTION = re.compile(r"^([A-Z][A-Za-z ]+):\n((?: {4}.*\n?)+)", re.MULTILINE)
_ITEM = re.compile(r"([\w*]+(?:, [\w*]+)*): (.*)")
_TITLES = {"Args": "Arguments"}


@dataclass
class Docstring:
    """The prose, and each section's items by their names. A section of plain text has one item, named ""."""

    prose: str
    sections: dict[str, dict[str, str]]

    @property
    def summary(self) -> str:
        """The first line, without the links that work only inside its own entry."""
        return re.sub(r":\w+:(`.+?`)", r"`\1`", self.prose.partition("\n")[0])

    def blocks(self) -> Iterator[str]:
        """Yield the prose, and a field for each section."""
        yield self.prose
        for title, items in self.sections.items():
            lines = [f"* {_bold(names)} – {text}" if names else text for names, text in items.items()]
            yield nested(f":{_TITLES.get(title, title)}:", ["\n".join(lines)])

    def arguments(self) -> Mapping[str, str]:
        """Return what it says of each argument."""
        items = self.sections.get("Args", {})
        return {name: text for names, text in items.items() for name in names.split(", ")}


def parse(documented: object) -> Docstring:
    """Return an object's own docstring."""
    text = inspect.cleandoc(documented.__doc__ or "")
    sections = {title: _items(body) for title, body in _SECTION.findall(text)}
    return Docstring(_SECTION.sub("", text).strip(), sections)


def _items(body: str) -> dict[str, str]:
    lines = re.sub(r"\n {5,}", " ", body).strip().split("\n    ")
    items = [match for line in lines if (match := _ITEM.fullmatch(line))]
    return {item[1]: item[2] for item in items} if len(items) == len(lines) else {"": " ".join(lines)}


def _bold(names: str) -> str:
    return ", ".join(f"**{name}**" for name in names.replace("*", r"\*").split(", "))
