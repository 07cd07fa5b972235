"""The quick sample's lists stay true."""

import re
from pathlib import Path

from tests import quick


def test_it_names_only_tests_that_exist():
    sources = (path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py"))
    defined = {name for source in sources for name in re.findall(r"^def (test_\w+)", source, re.M)}
    assert defined >= quick.SLOW | quick.WHOLE
