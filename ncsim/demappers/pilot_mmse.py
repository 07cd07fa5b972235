"""MMSE channel estimation, MMSE equalisation and QAM demapping."""

import numpy as np
import tensorflow as tf
from sionna.phy.mimo import lmmse_matrix
from sionna.phy.utils import inv_cholesky

from ncsim.constellations.pilots import pilot_constellation
from ncsim.demappers import gaussian
from ncsim.demappers.coherent import CoherentDemapper
from ncsim.layers.base import serializable


@serializable
class PilotMMSEDemapper(CoherentDemapper):
    """The linear receiver for ``pilot_constellation``, with soft outputs.

    It estimates the channels from the pilots and the correlation, equalises each data row, and demaps each
    user's QAM symbols. Both of the last steps count the estimation error as noise. A prior weights the points
    and leaves the equaliser as it is. See ``Demapper`` for the arguments and shapes.
    """

    catalog_name = "pilot-mmse"

    def _tensorflow_form(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tf.Tensor:
        num_users, _, time = self.constellation.points.shape
        num_rx_ant = self.correlation.shape[1]
        y = tf.reshape(y, [-1, time, num_rx_ant])
        channel, error_covariance = self._estimate(y[:, :num_users], no)

        whitener = inv_cholesky(gaussian.noise_covariance(no, num_rx_ant) + error_covariance)
        channel, data = whitener @ channel, tf.matmul(whitener, y[:, num_users:], transpose_b=True)
        # Given a covariance Sionna inverts an N x N matrix, else K x K. The smaller is better conditioned.
        white = np.eye(num_rx_ant) if num_rx_ant < num_users else None
        equaliser = lmmse_matrix(channel, white, precision="double")

        # The output is (1 - mse) q plus noise of variance mse (1 - mse). Sionna's lmmse_equalizer divides by
        # 1 - mse, which is 0 for a silent pilot. As a sum of squares, mse also keeps its digits at high SNR.
        leaks = tf.concat([equaliser @ channel - np.eye(num_users), equaliser], -1)
        mse = tf.reduce_sum(tf.math.real(leaks * tf.math.conj(leaks)), -1, keepdims=True)
        qam = np.sqrt(time) * pilot_constellation(num_users, time, self.qam_orders).points[..., num_users:]
        match = tf.math.real(tf.einsum("bkt,kmt->bkm", equaliser @ data, tf.constant(qam.conj())))
        return log_prior + tf.nn.log_softmax((2 * match - (1 - mse) * np.sum(np.abs(qam) ** 2, -1)) / mse)

    def _estimate(self, pilots: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the estimates ``[blocks, N, K]`` of ``h_k / sqrt(T)``, and their summed error covariance."""
        num_users, _, time = self.constellation.points.shape
        values, vectors = np.linalg.eigh(self.model.correlation / time)
        values, no = np.maximum(values, 0), no[:, None, None]
        shrink = values / (num_users * values + no)
        along = tf.einsum("kni,bkn->bki", tf.constant(vectors.conj()), pilots)
        channel = tf.einsum("kni,bki->bnk", tf.constant(vectors), gaussian.as_complex(shrink) * along)
        errors = gaussian.as_complex(no * shrink)[:, :, None] * vectors
        return np.sqrt(num_users) * channel, tf.einsum("bkni,kmi->bnm", errors, tf.constant(vectors.conj()))
