"""Sionna's decoders under XLA, at any batch size."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path

import tensorflow as tf

from ncsim.layers.graphs import graph_function
from ncsim.support import cache, notices
from ncsim.support.disk import write_atomically
from ncsim.support.loading import without_collections
from ncsim.support.threads import get_num_threads


def tiled_xla(
    decode: Callable[[tf.Tensor], tf.Tensor], cpu_tile: int, n: int, dtype: tf.DType, key: object = None
) -> Callable[[tf.Tensor], tf.Tensor]:
    """Return ``decode``, compiled by XLA for one number of packets and mapped over tiles of that many.

    XLA compiles anew for each shape. Tiles need one compilation for all batch sizes. On a CPU, where XLA runs
    a decoder on one core, they are decoded side by side. With a ``key`` to all that ``decode`` depends on, its graph
    is kept on disk, since tracing takes longer than compiling.
    """
    on_gpu = bool(tf.config.list_physical_devices("GPU"))
    tile = 512 if on_gpu else cpu_tile
    spec = tf.TensorSpec([tile, n], dtype)
    compiled = graph_function(decode if key is None else _kept(decode, spec, key), spec, jit_compile=True)

    def mapped(llr: tf.Tensor) -> tf.Tensor:
        notices.announce("Compiling Sionna's decoder, once in each process")  # This runs as it is traced.
        count = tf.shape(llr)[0]
        missing = tf.maximum(-count % tile, tile - count)  # Even no packets make one tile.
        tiles = tf.reshape(tf.pad(tf.stop_gradient(llr), [[0, missing], [0, 0]]), [-1, tile, n])
        if on_gpu:
            decoded = tf.map_fn(compiled, tiles)
        else:
            each = tf.data.Dataset.from_tensor_slices(tiles).map(
                compiled, num_parallel_calls=get_num_threads()
            )
            decoded = each.batch(tf.shape(tiles, tf.int64)[0]).get_single_element()
        return tf.reshape(decoded, [-1, decoded.shape[-1]])[:count]

    return graph_function(mapped, tf.TensorSpec([None, n], dtype), autograph=False)


def _kept(decode: Callable[..., tf.Tensor], spec: tf.TensorSpec, key: object) -> Callable[..., tf.Tensor]:
    """Return ``decode`` as its graph from the cache, or as it is where no graph can be written or read."""

    def save() -> list[tuple[str, bytes]]:
        module = tf.Module()
        module.decode = tf.function(decode, input_signature=[spec])
        tf.saved_model.save(module, folder, signatures={})
        return [(str(file.relative_to(folder)), file.read_bytes()) for file in Path(folder).rglob("*.*")]

    faults = contextlib.suppress(
        OSError, ValueError, tf.errors.OpError
    )  # Within an export, saving is refused.
    with faults, tempfile.TemporaryDirectory() as folder, tf.init_scope(), without_collections():
        for name, data in cache.kept("graphs", [key, repr(spec), tf.__version__], save, lambda: None):
            write_atomically(Path(folder, name), data)
        return tf.saved_model.load(folder).decode
    return decode
