"""The Sphinx extension that typesets formulas as MathML, which a browser shows without a script or a network."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging

_FUNCTION = r"\\(?:log|ln|exp|det|sin|cos|tanh?|arg)(?![A-Za-z])"
_ARGUMENT = r"(?:\\math[a-z]+)? ?(?:\{(?:[^{}]|\{[^{}]*\})*\}|\\[A-Za-z]+|\w)"
_FENCES = {"[lr]vert": "|", "[lr]Vert": "‖", "lfloor": "⌊", "rfloor": "⌋", "lceil": "⌈", "rceil": "⌉"}
#: LaTeX that docutils lacks, or would misread in silence, and the same in words that it reads well.
_RESPELT = {
    r"\\lt(?![A-Za-z])": "<",
    r"\\gt(?![A-Za-z])": ">",
    r"\\boldsymbol(?=[ {]*\\[A-Z])": r"\\mathbf",
    r"\\boldsymbol": r"\\mathbfit",
    r"(\\[dt]?frac|[_^]) ?(\d)": r"\1{\2}",  # An argument without braces is one digit, not a whole number.
    r"(?<=\d),": " ,",
    rf"\\(?:bar|hat|tilde)(?![A-Za-z]) ?{_ARGUMENT}": r"{\g<0>{}}",  # Else a subscript would go under the letter.
    rf"{_FUNCTION}(?:_{_ARGUMENT})?(?= ?(?!\\left)[\\A-Za-z])": r"\g<0>\\,",
    rf"(?<=[A-Za-z\d}}]) ?(?={_FUNCTION})": r"\\,",
    # A fence grows only after \left or \right.
    **{rf"(?<!\\left)(?<!\\right)\\{name}": rf"\\text{{{sign}}}" for name, sign in _FENCES.items()},
}
#: What browsers set unlike LaTeX: slanted Greek capitals, a wide slash, and a bar that is too short to see.
_RESET = {
    'class="capital-greek"': 'mathvariant="normal"',
    '<mo stretchy="false">/</mo>': "<mtext>/</mtext>",
    '<mo stretchy="false">\N{MODIFIER LETTER MACRON}</mo>': "<mo>\N{OVERLINE}</mo>",
}


def setup(app: Sphinx) -> None:
    """Offer the renderer, under the name that ``html_math_renderer`` takes."""
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))


def mathml(latex: str, displayed: bool) -> str:
    """Return a formula as MathML, or raise a ``ValueError`` that says why it has none."""
    latex = text = " ".join(latex.split())
    for opening, closing in (("{", "}"), (r"\left", r"\right")):
        words = re.findall(r"\\[A-Za-z]+|\\?.", latex)
        if words.count(opening) != words.count(closing):
            raise ValueError(f"cannot typeset {latex}: each {opening} needs its {closing}")
    for pattern, replacement in _RESPELT.items():
        text = re.sub(pattern, replacement, text)
    try:
        text = tex2mathml(text, as_block=displayed)
    except Exception as error:  # The converter meets some faults with an IndexError or the like.
        raise ValueError(f"cannot typeset {latex}: {error}") from error
    for written, better in _RESET.items():
        text = text.replace(written, better)
    return text


def _write(writer: Any, node: nodes.Element) -> None:
    displayed = isinstance(node, nodes.math_block)
    try:
        text = mathml(node.astext(), displayed)
    except ValueError as error:
        logging.getLogger(__name__).warning(str(error), location=node)
        text = f"<code>{writer.encode(node.astext())}</code>"
    tag = "div" if displayed else "span"
    writer.body.append(f"{writer.starttag(node, tag, '', CLASS='math')}{text}</{tag}>")
    raise nodes.SkipNode
