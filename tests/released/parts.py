"""The user's classes in the released models."""

import keras
import tensorflow as tf

import ncsim


@keras.saving.register_keras_serializable(package="released")
class Neural(ncsim.Demapper):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.dense = keras.layers.Dense(2 * 8, dtype="float64")

    def log_posterior(self, y, no, log_prior):
        return log_prior + tf.reshape(self.dense(tf.abs(tf.reshape(y, [-1, 8]))), [-1, 2, 8])


@keras.saving.register_keras_serializable(package="released")
class Shadowed(ncsim.Channel):
    def __init__(self, correlation, amplitude):
        super().__init__(correlation, seed=1, precision="double")
        self.amplitude = amplitude

    def coefficients(self, rng, num_blocks, coherence_time):
        return self.amplitude * self.rayleigh(rng, num_blocks)
