"""The Sphinx extension: it writes the reference, takes the navigation from the README, and checks for gaps."""

import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.errors import ExtensionError
from sphinx.util import logging

import ncsim
from docs.site import catalog, commands, names

#: Where the generated pages go, and the heading of the README under which they are listed.
FOLDER, CAPTION = "docs/reference", "Reference"
_WIDGET = "application/vnd.jupyter.widget-view+json"


def setup(app: Sphinx) -> None:
    """Connect the steps to Sphinx's events."""
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _prepare_source)
    app.connect("doctree-read", _unlink_folders)
    app.connect("env-check-consistency", _warn_of_gaps)


def _write_reference(app: Sphinx) -> None:
    ncsim.import_tensorflow()
    folder = app.srcdir / FOLDER
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, blocks in _reference().items():
        (folder / f"{name}.rst").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def _reference() -> dict[str, Iterator[str]]:
    return {"commands": commands.page(), "catalog": catalog.page(), **names.pages()}


def _prepare_source(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname == app.config.root_doc:
        source[0] += "".join(_navigation(source[0]))
    elif Path(app.env.doc2path(docname)).suffix == ".ipynb":
        source[0] = _without_widgets(source[0])


def _navigation(readme: str) -> Iterator[str]:
    """Yield a table of contents for each heading under "Manual". Sphinx warns of a page that none of them has."""
    manual = re.search(r"^## Manual\n(.*?)(?=^## |\Z)", readme, re.DOTALL | re.MULTILINE)
    if manual is None:
        raise ExtensionError('README.md needs the section "## Manual", which gives the order of the pages')
    for section in re.split(r"^### ", manual[1], flags=re.MULTILINE)[1:]:
        caption = section.partition("\n")[0].strip()
        rows = re.findall(r"^\|.*?\[(.+?)\]\(([^)#]+)", section, re.MULTILINE)
        entries = [f"{title.replace('`', '')} <{path}>" for title, path in rows]
        if caption == CAPTION:
            entries += [f"{FOLDER}/{name}" for name in _reference()]
        yield "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```\n"])


def _without_widgets(text: str) -> str:
    """Return the notebook without the outputs that only a running kernel can show."""
    notebook = json.loads(text)
    notebook["metadata"].pop("widgets", None)
    for cell in notebook["cells"]:
        if "outputs" in cell:
            cell["outputs"] = [output for output in cell["outputs"] if _WIDGET not in output.get("data", {})]
    return json.dumps(notebook)


def _unlink_folders(app: Sphinx, doctree: nodes.document) -> None:
    """Keep only the text of a link to one of the repository's folders, for which the site has no page."""
    here = (app.srcdir / app.env.docname).parent
    for link in list(doctree.findall(pending_xref)):
        if link["reftype"] == "myst" and not link.get("refdomain") and (here / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def _warn_of_gaps(app: Sphinx, env: BuildEnvironment) -> None:
    """Hold what Sphinx has indexed against what the package offers."""
    indexed = {entry[0] for domain in ("py", "std") for entry in env.get_domain(domain).get_objects()}
    for name in [*names.public(), *commands.flags(), *catalog.labels()]:
        if name not in indexed:
            logging.getLogger(__name__).warning(f"the reference lacks {name}: give it a place in docs/site/")
