"""The examples of the README and the manual run, today's and the released ones, and links lead somewhere."""

import itertools
import re
import runpy
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

import ncsim
from ncsim.catalog.values import as_list
from ncsim.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
RELEASED = sorted((ROOT / "tests" / "released" / "data").glob("**/manual/*.md"))
SMALL_RUN = {"--max-frames": "1", "--snr": "4"}
SMALL_SEARCH = {"--info-bits": "40", "--decoder": "compiled", "--within": "3"}
SMALL_DESIGN = {"--steps": "1", "--start": "pilot"}

pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = [shlex.split(line.replace("scripts/run", "ncsim run"), comments=True) for line in lines]
    return [line[1:] for line in words if line[:1] == ["ncsim"]]


def shortened(command):
    designs = command[0] == "design" and "--snr" in command
    small = SMALL_RUN if command[0] == "run" else SMALL_DESIGN if designs else {}
    small = small | (SMALL_SEARCH if "--find" in command else {})
    if "--snr" in command:
        as_list(command[command.index("--snr") + 1])  # It refuses a faulty range.
    pairs = zip(["", *command], command, strict=False)
    kept = [word for before, word in pairs if before not in small and word not in small]
    return [*kept, *itertools.chain(*small.items())]


def with_examples():
    """Return each page's commands. A released page with no Python of its own adds its commands to today's."""
    kept = {}
    for page in [page for page in (*PAGES, *RELEASED) if page != TUTORIAL]:
        python = blocks(page, "python")
        hosts = [other for other in kept if all(code in blocks(other, "python") for code in python)]
        host = next((other for other in hosts if other.name == page.name), page)
        own = kept.setdefault(host, [])
        own += [command for command in map(shortened, commands(page)) if command not in own]
    return {page: own for page, own in kept.items() if own or blocks(page, "python")}


EXAMPLES = with_examples()


@pytest.mark.usefixtures("few_draws", "no_pictures")
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: "/".join(page.relative_to(ROOT).parts[-3:]))
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), namespace)
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
    for command in EXAMPLES[page]:
        assert main(command) == 0, command


@pytest.mark.usefixtures("no_pictures")
def test_the_tutorial_leads_to_its_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    for text in blocks(TUTORIAL, "toml") + blocks(TUTORIAL, "python"):
        Path(text.split()[1]).write_text(text.replace("STEPS = 4000", "STEPS = 150"), encoding="utf-8")
    for program, *words in map(shlex.split, "".join(blocks(TUTORIAL, "sh")).splitlines()):
        if program == "python":
            runpy.run_path(*words)
        else:
            assert main(shortened(words)) == 0, words
    del sys.modules["learned"]
    entries = re.findall(r"addlegendentry\{(\w+)\}", Path("figure/ber.tex").read_text())
    assert entries == ["EP", "POCIS", "Matched", "Exact", "Trained"]
    rates = pd.read_csv("figure/results.csv").set_index("label").ser
    assert rates["Exact"] < rates["Trained"] < rates["Matched"]


@pages
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ncsim.__all__ if f"`{name}" not in text] == []
    assert all(getattr(ncsim, name).__doc__ for name in ncsim.__all__)
