"""TensorFlow and Sionna without their routine messages and delays."""

import contextlib
import functools
import gc
import importlib.util
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from importlib.metadata import distributions
from types import ModuleType

from ncsim.support.checks import InputError
from ncsim.support.threads import cpu_quota, open_cores

_NOISE = re.compile(
    r"^(\d{4}-\d\d-\d\d [\d:.]+: [IW] |[IW]\d{4} |To enable the following instructions|\s*$)"
    r"|absl::InitializeLog|Unable to register cu\w+ factory|failed call to cuInit"
    r"|=== Source Location Trace|cuda_status\.cc:\d+$"
)


def limit_threads(num_threads: int) -> None:
    """Size TensorFlow's thread pools. Takes effect only if TensorFlow has not started yet."""
    os.environ["TF_NUM_INTRAOP_THREADS"] = os.environ["TF_NUM_INTEROP_THREADS"] = str(num_threads)


@functools.cache
def require_layers() -> None:
    """Refuse, without loading anything, an environment that serves only ``ncsim-core``."""
    found = [*distributions(name="sionna"), *distributions(name="sionna-no-rt")]
    later = any(not each.version.startswith(("0.", "1.")) for each in found)
    if later or not all(map(importlib.util.find_spec, {"tensorflow", "keras", "sionna"} - {*sys.modules})):
        where = "Sionna 2 is installed: in another environment, " if later else "one is missing: "
        raise InputError(
            f"ncsim's layers and runs need TensorFlow, Keras and Sionna 1, but {where}install the whole package with "
            "`pip install .` in a clone of ncsim. ncsim.arrays needs none of them"
        )


def import_keras() -> None:
    """Import Keras on TensorFlow, whatever another project has chosen, and leave that choice to other processes."""
    require_layers()
    config, chosen = "keras.src.backend.config", os.environ.get("KERAS_BACKEND")
    if config not in sys.modules:
        os.environ["KERAS_BACKEND"] = "tensorflow"
        try:
            import keras  # noqa: F401
        finally:
            os.environ.pop("KERAS_BACKEND", None)
            os.environ.update({} if chosen is None else {"KERAS_BACKEND": chosen})
    if (backend := importlib.import_module(config).backend()) != "tensorflow":
        raise InputError(
            f"Keras is already loaded with the back end {backend}, and ncsim needs tensorflow: start Python again "
            "with KERAS_BACKEND=tensorflow, or call ncsim.import_tensorflow() before you import Keras or TensorFlow"
        )


def import_tensorflow() -> ModuleType:
    """Import TensorFlow and Sionna, passing on only what is not their routine chatter. Return TensorFlow.

    TensorFlow logs even routine fallbacks as errors, so its log is off; a real failure still raises an
    exception. Set ``TF_CPP_MIN_LOG_LEVEL=0`` to see everything. Keras gets TensorFlow as its back end.
    """
    if "tensorflow" in sys.modules:
        import_keras()
        return sys.modules["tensorflow"]
    # TensorFlow would count all the host's cores.
    if cpu_quota() and "TF_NUM_INTRAOP_THREADS" not in os.environ:
        limit_threads(open_cores())
    verbose = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "0"
    with contextlib.nullcontext() if verbose else _filtered_stderr(), without_collections():
        import_keras()
        import sionna.phy  # noqa: F401
        import tensorflow as tf

        tf.config.list_logical_devices()  # The search for a GPU has messages of its own.
    return tf


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Pause Python's search for cycles, which slows a large import or a compilation."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def without_prints() -> contextlib.AbstractContextManager[object]:
    """Hide what Sionna prints as it builds and traces its blocks."""
    return contextlib.redirect_stdout(io.StringIO())


@contextlib.contextmanager
def _filtered_stderr() -> Iterator[None]:
    # The messages come from C++, past sys.stderr, so the file descriptor itself is diverted.
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            held.seek(0)
            lines = held.read().decode(errors="replace").splitlines(keepends=True)
            sys.stderr.writelines(line for line in lines if not _NOISE.search(line))
