"""Sionna's decoders under XLA, at any batch size."""

from collections.abc import Callable

import tensorflow as tf

from ncsim.layers.graphs import graph_function
from ncsim.support import notices
from ncsim.support.threads import get_num_threads


def tiled_xla(
    decode: Callable[[tf.Tensor], tf.Tensor], cpu_tile: int, n: int, dtype: tf.DType
) -> Callable[[tf.Tensor], tf.Tensor]:
    """Return ``decode``, compiled by XLA for one number of packets and mapped over tiles of that many.

    XLA compiles anew for each shape. Tiles need one compilation for all batch sizes. On a CPU, where XLA runs
    a decoder on one core, they are decoded side by side.
    """
    on_gpu = bool(tf.config.list_physical_devices("GPU"))
    tile = 512 if on_gpu else cpu_tile
    compiled = graph_function(decode, tf.TensorSpec([tile, n], dtype), jit_compile=True)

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
