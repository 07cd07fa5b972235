import numpy as np
from sionna.phy import config
from sionna.phy.channel import ChannelModel
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.fec.linear import LinearEncoder

import ncsim


class Parity(ncsim.SionnaCode):
    def __init__(self):
        checks = np.ones((1, 4), np.float32)
        super().__init__(LinearEncoder(checks, is_pcm=True), LDPCBPDecoder(checks, hard_out=False, num_iter=1))


class Topologies(ChannelModel):
    def __init__(self, drops):
        super().__init__()
        self.drops = drops

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        gains = config.np_rng.normal(size=(self.drops, 1, 2, 2, 1, 1, 2)).view(complex)
        losses = 1.0 + np.arange(self.drops).reshape(-1, 1, 1, 1, 1, 1, 1)
        return (gains / losses).repeat(num_time_steps, -1), np.zeros((self.drops, 1, 2, 1))


class Placed(ncsim.SionnaChannel):
    def __init__(self, correlation, drops=1):
        super().__init__(Topologies(drops), correlation)
