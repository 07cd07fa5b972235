import tensorflow as tf

import ncsim


class Matched(ncsim.Demapper):
    def log_posterior(self, y, no, log_prior):
        match = tf.einsum("kmt,btn->bkmn", tf.math.conj(self.points), y)
        return log_prior + tf.reduce_sum(tf.abs(match) ** 2, -1)
