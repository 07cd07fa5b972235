"""The page of the built-in parts, from the catalog."""

from collections.abc import Iterator, Mapping

from docs.site.markup import heading, table
from ncsim.catalog.channels import CHANNELS
from ncsim.catalog.codes import CODES
from ncsim.catalog.constellations import CONSTELLATIONS
from ncsim.catalog.demappers import DEMAPPERS
from ncsim.catalog.entry import Entry
from ncsim.catalog.traffic import ACTIVITY_DETECTORS

#: The entries, by the flag that takes their names.
KINDS: dict[str, Mapping[str, Entry]] = {
    "demapper": DEMAPPERS,
    "code": CODES,
    "channel": CHANNELS,
    "constellation": CONSTELLATIONS,
    "activity-detector": ACTIVITY_DETECTORS,
}


def labels() -> list[str]:
    """Return the label of every entry's row."""
    return [f"{kind}-{name}" for kind, entries in KINDS.items() for name in entries]


def page() -> Iterator[str]:
    """Yield the page's blocks."""
    yield heading("The catalog")
    yield (
        "Flags, experiment files and :py:class:`~ncsim.campaign.Experiment` take the built-in parts by these names. "
        "Options follow a name in brackets, as in ``--demapper 'ep(num_iter=3,damping=0.8)'``. Each option is an "
        "argument of the class or function beside it, whose entry explains it. A default of ``None`` leaves the "
        "value to the part."
    )
    for kind, entries in KINDS.items():
        yield heading(f"{kind.capitalize().replace('-', ' ')}s", 2)
        yield f"The names for :option:`--{kind} <ncsim run --{kind}>`:"
        rows = [_row(kind, name, entry) for name, entry in entries.items()]
        yield table(["Name", "In Python", "Options and their defaults"], rows)


def _row(kind: str, name: str, entry: Entry) -> list[str]:
    maker = f":py:obj:`~ncsim.{entry.class_name}`" if entry.class_name else entry.label
    fixed = "".join(f" with ``{key}={value!r}``" for key, value in entry.fixed.items())
    options = ", ".join(f"``{key}={option.default!r}``" for key, option in entry.options.items())
    return [f".. _{kind}-{name}:\n\n    ``{name}``", maker + fixed, options]
