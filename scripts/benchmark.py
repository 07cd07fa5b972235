"""Measure speed and memory, and print Markdown tables. Run nothing else meanwhile.

python scripts/benchmark.py [--quick] [--beside REVISION] [SECTION ...]
"""

import argparse
import importlib
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))  # The paper's form in NumPy lives under tests/.

#: Those of the manual's page, which run by default.
USUAL = (
    *("waits", "search", "costs", "antennas", "receivers", "link", "channels", "tracking", "decoder"),
    *("arrays", "reuse", "limits", "unscheduled", "campaign"),
)
SECTIONS = (*USUAL, "kernels", "processors", "cores", "scaling", "memory", "startup", "workers", "tests")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"of {', '.join(SECTIONS)}; by default up to {USUAL[-1]}",
    )
    parser.add_argument(
        "--quick", action="store_true", help="small sizes: shows that it runs, measures little"
    )
    parser.add_argument(
        "--beside", metavar="REVISION", help="measure a git revision too: in waits, or the named sections"
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {name!r}: choose from {', '.join(SECTIONS)}")

    from threadpoolctl import threadpool_info

    import ncsim
    from ncsim.support.loading import import_tensorflow
    from scripts.benchmarks import trees

    import_tensorflow()
    blas: dict[str, str] = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    libraries = ", ".join(f"{name} {version(name)}" for name in ("tensorflow", "numba", "numpy"))
    print(
        f"{ncsim.get_num_threads()} cores of {_processor()}; Python {platform.python_version()}, {libraries};"
    )
    print(f"BLAS {blas.get('internal_api')} with {blas.get('architecture')} kernels.\n")
    with trees.opened(arguments.beside) as versions:
        for name in arguments.sections or USUAL:
            compared = versions if arguments.sections or name == "waits" else versions[-1:]
            section = importlib.import_module(f"scripts.benchmarks.{name}")
            print(f"### {name.capitalize()}\n\n{section.run(arguments.quick, compared)}", flush=True)


if __name__ == "__main__":
    main()
