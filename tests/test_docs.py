"""The manual's examples run, today's and the released ones, its formulas read, and its links lead somewhere."""

import functools
import itertools
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from markdown_it import MarkdownIt
from mdit_py_plugins.anchors import anchors_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin

import ncsim
from docs.site.formulas import mathml
from ncsim.catalog.values import as_list
from ncsim.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
TUTORIAL = ROOT / "docs" / "tutorial.md"
RELEASED = sorted((ROOT / "tests" / "released" / "data").glob("**/manual/*.md"))
SMALL_RUN = {"--max-frames": "1", "--snr": "4"}
SMALL_SEARCH = {"--info-bits": "40", "--decoder": "compiled", "--within": "3"}
SMALL_DESIGN = {"--steps": "1", "--start": "pilot"}

pages = pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)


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


def markdown(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix != ".ipynb":
        return text
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
    return "\n\n".join("".join(cell["source"]) for cell in cells)


def commonmark():
    return MarkdownIt("commonmark").enable("table")


def spans(tokens):
    """Return the tokens, with each run of text replaced by its pieces."""
    return [span for token in tokens for span in token.children or [token]]


def as_the_site_reads(text):
    return commonmark().use(dollarmath_plugin, allow_space=False, allow_digits=False).parse(text)


def broken_links(page):
    broken = []
    for span in spans(as_the_site_reads(markdown(page))):
        link = span.attrGet("href") or span.attrGet("src")
        if link and not link.startswith("http"):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    return broken


@functools.cache
def anchors(page):
    tokens = commonmark().use(anchors_plugin, max_level=6).parse(markdown(page))
    return {token.attrGet("id") for token in tokens}


def faulty_formulas(text):
    """Return each formula that a forge, JupyterLab or the site would show wrongly, and why."""
    tokens = as_the_site_reads(text)
    faults = [f"a stray $ in {s.content}" for s in spans(tokens) if s.type == "text" and "$" in s.content]
    # Some viewers read the Markdown first, and look for formulas in the plain text that is left.
    plain = [span for span in spans(commonmark().parse(text)) if span.type in ("text", "softbreak")]
    left = "\0".join(span.content for span in plain).replace("\0\0", "\n")
    for before, token in itertools.pairwise([None, *tokens]):
        in_link = False
        for span in token.children or [token]:
            in_link = {"link_open": True, "link_close": False}.get(span.type, in_link)
            if not span.type.startswith("math"):
                continue
            latex, displayed = span.content, span.block
            source = f"{span.markup}{latex}{span.markup}"
            place = (
                r"(?:\A|\n\n)(?=\$\$\n){}(?<=\n\$\$)(?:\n\n|\n?\Z)" if displayed else r"(?<![^\s(]){}(?!\w)"
            )
            rules = {
                "has a sign that Markdown or a forge takes": re.search(
                    r"\\[^A-Za-z]|[|*<>&]|\\operatorname", latex
                ),
                "does not stand apart": not re.search(place.format(re.escape(source)), text),
                "spans lines": not displayed and "\n" in latex,
                "is in a heading or a link": in_link or (before and before.type == "heading_open"),
                "is changed by CommonMark": re.sub(r"\s*\n\s*", "\n", source) not in left,
            }
            faults += [f"{source} {rule}" for rule, broken in rules.items() if broken]
            try:
                mathml(latex, displayed)
            except ValueError as error:
                faults.append(str(error))
    return faults


#: A Greek or a raised letter, a sign of algebra, a subscript, or a power of anything but a number.
UNTYPESET = re.compile(
    r"[\u0370-\u03ff\u1d2c-\u1dbf\u2080-\u209c\u0302\u0304ḡĤĥ⊗√‖⌊⌈∑∏]|\w[_^][\w{(]|[^\d\s⁰¹²³⁴-⁹⁻][⁰¹²³⁴-⁹⁻]"
)


def untypeset(text):
    prose = " ".join(span.content for span in spans(as_the_site_reads(text)) if span.type == "text")
    return [word for word in prose.split() if UNTYPESET.search(word)]


@pages
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_link_to_no_file_or_no_heading_is_found(tmp_path):
    (tmp_path / "page.md").write_text("# The `EP` form\n\n```sh\n# Comment\n```\n")
    links = ["page.md#the-ep-form", "#here", "page.md#comment", "#gone", "gone.md"]
    cell = {
        "cell_type": "markdown",
        "source": ["# Here\n", *(f"[a]({link})\n" for link in links), "![a](a.png)"],
    }
    (tmp_path / "a.ipynb").write_text(json.dumps({"cells": [cell]}))
    assert broken_links(tmp_path / "a.ipynb") == [*links[2:], "a.png"]


@pages
def test_formulas_read_in_every_viewer(page):
    assert faulty_formulas(markdown(page)) == []


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (r"$\mathbf{C}_{k}$ and $x_{k}$", "changed by CommonMark"),
        ("$$\na\n- b\n$$", "changed by CommonMark"),
        ("| a | b |\n|---|---|\n| $|x|$ | c |", "stray"),
        ("$ x $", "stray"),
        (r"$a\,b$", "has a sign"),
        (r"$\operatorname{tr} A$", "has a sign"),
        ("rank-$r$", "stand apart"),
        ("the $k$th", "stand apart"),
        ("$$x$$", "stand apart"),
        ("$$\nx\n$$\nwhere", "stand apart"),
        ("$a +\nb$", "spans lines"),
        ("# On $x$", "heading"),
        ("[on $x$](a.md)", "link"),
        (r"$\unknown$", "cannot typeset"),
        (r"$\frac{a}{b$", "cannot typeset"),
    ],
)
def test_a_faulty_formula_is_found(text, fault):
    assert fault in " ".join(faulty_formulas(text))


@pages
def test_no_formula_is_left_as_plain_text(page):
    assert untypeset(markdown(page)) == []


def test_plain_formulas_are_told_from_numbers_code_and_typeset_ones():
    plain = ["C_k0", "C⁻¹", "sᴴ", "Ξ", "N²", "2^B", "√T"]
    fine = "10⁻³, 2²⁴, Eb/N0, T × N, 3 µs, `num_iter` and ($\\mathbf C_{k0}^{-1}$)\n\n$$\na \\lt b\n$$\n"
    assert untypeset(" ".join([*plain, fine])) == plain
    assert faulty_formulas(fine) == []


@pytest.mark.parametrize(
    ("latex", "same"),
    [
        (r"\tfrac12 x_1,2", r"\tfrac{1}{2} x_{1} , 2"),
        (r"\boldsymbol\Xi_k \boldsymbol{\mu} x", r"\mathbf{\Xi}_k 𝝁 x"),
    ],
)
def test_the_site_reads_a_formula_as_latex_does(latex, same):
    assert mathml(latex, False) == mathml(same, False)


def test_a_subscript_stays_beside_an_accent_and_a_bare_fence_keeps_its_size():
    assert "munder" not in mathml(r"\bar h_k \hat{\mathbf h}_k \hat\mu_k", True)
    assert mathml(r"\lVert x \rVert \left\lvert y \right\rvert", True).count("<mo") == 2


def test_the_site_typesets_without_a_script_and_names_the_page_of_a_fault(tmp_path):
    (tmp_path / "index.md").write_text("# Page\n\nSee $x_k$ and $\\unknown$.\n\n$$\ny^2\n$$\n")
    settings = runpy.run_path(str(ROOT / "docs" / "site" / "conf.py"))
    chosen = {name: settings[name] for name in ("html_math_renderer", "myst_enable_extensions")}
    chosen["extensions"] = ["myst_parser", "docs.site.formulas"]
    (tmp_path / "conf.py").write_text("".join(f"{name} = {value!r}\n" for name, value in chosen.items()))
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", tmp_path, tmp_path / "site"]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode
    assert re.search(r"index\.md:3: .*cannot typeset \\unknown", built.stderr)
    html = (tmp_path / "site" / "index.html").read_text(encoding="utf-8")
    assert (html.count("<math "), html.count('display="block"'), html.lower().count("mathjax@")) == (2, 1, 0)


def test_the_api_page_names_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ncsim.__all__ if f"`{name}" not in text] == []
    assert all(getattr(ncsim, name).__doc__ for name in ncsim.__all__)
