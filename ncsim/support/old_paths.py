"""Keeps the earlier import paths of modules working."""

import importlib.abc
import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType

# The modules that went one level down, into these folders.
_FOLDERS = {
    "campaign.describing": "building curves experiment experiment_file settings",
    "campaign.reporting": "compatibility crossings plots results statistics store table tally",
    "campaign.running": "cluster pools runner schedule simulator",
    "fading": "correlation ofdm",
    "link": "passes reuse summary",
    "support": "cache checks notices threads",
    "kernels.simd": "compiling eigen lanes linalg parallel tiles",
}
MOVED = {
    "assembly": "link.parts",
    "dealing": "catalog.reuse_rules",
    "detection": "link.recorded",
    "framing": "catalog.framing",
    "moved": "support.old_paths",
    "quiet": "support.loading",
    "saving": "support.keras_registry",
    "files.disk": "support.disk",
    "campaign.quiet": "support.loading",
    "campaign.receiver": "catalog.demappers",
    "campaign.values": "catalog.values",
    "demappers.catalog": "catalog.demappers",
    "kernels.ahead": "kernels.recipes",
    "layers.channel": "channels.rayleigh",
    "layers.code": "codes.base",
    "layers.ldpc": "codes.ldpc",
    "layers.turbo": "codes.turbo",
} | {
    ".".join([*new.split(".")[:-1], name]): f"{new}.{name}"
    for new, names in _FOLDERS.items()
    for name in names.split()
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an earlier path with the module itself, not a copy."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, rest = name.partition(".")
        return importlib.machinery.ModuleSpec(name, self) if package == "ncsim" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("ncsim.")]
        sys.modules[module.__name__] = importlib.import_module(f"ncsim.{new}")
