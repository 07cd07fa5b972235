"""Build the manual as a site. The pages are read where they stand, so a warning names the file to mend."""

import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SITE = ROOT / "build" / "site"


def main(flags: list[str]) -> int:
    """Build from nothing, since Sphinx warns only of the pages that it reads. Any warning is a failure."""
    shutil.rmtree(SITE, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        folders = ["--conf-dir", str(HERE), "--doctree-dir", scratch, str(ROOT), str(SITE)]
        if status := build_main(["--fail-on-warning", "--quiet", *folders, *flags]):
            print("The site's build failed: mend what the lines above name.", file=sys.stderr)
            return status
    shutil.copyfile(SITE / "README.html", SITE / "index.html")
    print(f"The manual: {SITE / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
