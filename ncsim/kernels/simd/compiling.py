"""The decorators of the kernels, and the cache of compiled code."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from ncsim.cache import cache_root

# Kernels allocate on the stack alone, so they need no reference counts.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels and other steps call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step that is copied into its callers, where constant sizes unroll its loops."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, without the GIL, and keep its code on disk if possible."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    configured = numba.config.CACHE_DIR
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        if os.access(cache_folder(), os.W_OK):
            numba.config.CACHE_DIR = str(cache_folder())
            compiled.enable_caching()
    except (OSError, RuntimeError):
        pass  # Nowhere to write: each process compiles for itself.
    finally:
        numba.config.CACHE_DIR = configured
    return compiled


@functools.cache
def cache_folder() -> Path:
    """Return the folder for this version of the kernels.

    Numba notices a change in a kernel's own file alone, so the name is a hash of all the files.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return cache_root() / "kernels" / hashlib.sha256(sources).hexdigest()[:16]
