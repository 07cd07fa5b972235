"""Kernels: the functions that Python calls. Each is compiled at its first call, and kept on disk."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from numba.core.compiler_lock import global_compiler_lock

from ncsim.kernels.simd import machine, parallel
from ncsim.kernels.simd.background import in_background
from ncsim.kernels.simd.steps import translated
from ncsim.support import cache, notices, versions
from ncsim.support.loading import without_collections
from ncsim.support.patching import replaced


class Kernel:
    """A compiled function of arrays, numbers and tuples of them, which returns nothing and releases the GIL.

    Subnormal numbers count as zero while it runs. A call's ``size`` is what its steps read as ``fixed_size()``.

    Args:
        function: what to compile.
        both_precisions: whether work in single precision will need double soon. If there is a core to spare,
            another process then compiles that meanwhile.
    """

    def __init__(self, function: Callable[..., None], both_precisions: bool = False) -> None:
        self._function, self._both_precisions = function, both_precisions
        self._programs: dict[Any, machine.Program] = {}
        self.__module__, self._source = (
            function.__module__,
            inspect.getsource(sys.modules[function.__module__]),
        )

    def __reduce__(self) -> str:
        return self._function.__name__

    def __call__(self, *arguments: Any, size: int = 1) -> None:
        words: list[int] = []
        key = machine.flatten(arguments, words), size
        if key not in self._programs:
            with global_compiler_lock:
                self._programs[key] = self._programs.get(key) or self.load(arguments, size)
        self._programs[key](words)

    def load(self, arguments: tuple[Any, ...], size: int) -> machine.Program:
        """Return the machine code for arguments of these types, from the cache or compiled now."""
        layout, name = machine.flatten(arguments, []), self._function.__name__
        single = "'f'" in str(layout)

        @functools.cache
        def announce() -> None:
            label = name.strip("_").replace("_", "-")
            notices.announce(
                f"Compiling the {label} kernel in {'single' if single else 'double'} precision, once"
            )

        @without_collections()
        def whole() -> list[bytes | str]:
            if single and self._both_precisions:
                in_background(self.load, parallel.in_precision(arguments, "float64"), size)
            with replaced(numba.config, DISABLE_JIT=0):  # Lanes have no form in plain Python.
                root = translated(self._function, tuple(map(numba.typeof, arguments)), "step")
            steps = [found for found in root.reached() if found.kind == "step"]
            return [machine.entry_point(root), *map(machine.prepared, steps)]

        def kept(key: Any, make: Callable[[], Any]) -> Any:
            if environment is None:
                announce()
                return make()
            return cache.kept("kernels", (environment, key), make, announce)

        environment = _environment()
        parts = kept((self._source, name, layout), whole)
        return machine.Program(
            [
                part
                if isinstance(part, bytes)
                else kept((part, size), functools.partial(machine.for_size, part, size))
                for part in parts
            ]
        )


kernel = Kernel


def _environment() -> tuple[Any, ...] | None:
    """Return all that the machine code depends on, apart from where ncsim is installed.

    After an update, this process may hold old modules beside new ones. No key describes that, so it gets none.
    """
    if (sources := versions.unchanged_sources(versions.PACKAGE / "kernels")) is None:
        return None
    libraries = sys.version_info[:2], numba.__version__, llvmlite.__version__
    return sources, libraries, machine.description()
