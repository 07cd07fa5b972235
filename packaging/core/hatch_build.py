"""Gives ncsim-core the main distribution's bounds, so that the two cannot drift apart."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface

_OF_LAYERS = ("sionna", "tensorflow", "keras")


class FromMain(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        main = tomllib.loads(Path(self.root, "../../pyproject.toml").read_text("utf-8"))["project"]
        metadata["dependencies"] = [each for each in main["dependencies"] if not each.startswith(_OF_LAYERS)]
        metadata |= {key: main[key] for key in ("requires-python", "scripts")}
