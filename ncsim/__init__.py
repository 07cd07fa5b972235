"""Link-level simulation of non-coherent multi-user uplinks.

Each public name loads on first use, so ``import ncsim`` does not load TensorFlow.
"""

import importlib
import sys
from typing import Any

from ncsim.support.forks import watch_for_forks
from ncsim.support.keras_registry import register_with_keras
from ncsim.support.loading import import_keras
from ncsim.support.old_paths import MOVED, MovedModules
from ncsim.support.versions import clock

__version__ = "0.1.0"

_NUMPY_MODULES = {
    "support.loading": ["import_tensorflow"],
    "support.checks": ["InputError"],
    "constellations.constellation": ["Constellation"],
    "constellations.cube_split": ["cube_split"],
    "constellations.designed": ["designed"],
    "constellations.distances": ["coherence", "min_chordal_distance"],
    "constellations.exp_map": ["exp_map"],
    "constellations.grass_lattice": ["grass_lattice"],
    "constellations.files": ["load_constellation"],
    "constellations.packing": ["optimized"],
    "constellations.pilots": ["pilot_constellation", "pilot_sequences", "superimposed"],
    "constellations.precoding": ["precoded", "signatures"],
    "catalog.traffic": ["Traffic"],
    "fading.correlation": ["local_scattering", "uncorrelated"],
    "designing.designer": ["design"],
    "link.recorded": ["detect_file"],
    "files": ["load_blocks", "load_correlation"],
    "link.reuse": ["reuse_blocks"],
    "support.threads": ["get_num_threads", "set_num_threads"],
}
_KERAS_MODULES = {
    "channels.base": ["Channel"],
    "channels.seeded": ["SeededChannel"],
    "channels.sionna": ["SionnaChannel"],
    "channels.tdl": ["TDLChannel"],
    "channels.cdl": ["CDLChannel"],
    "codes.base": ["Code"],
    "codes.polar": ["PolarCode"],
    "codes.sionna": ["SionnaCode"],
    "channels.rayleigh": ["RayleighBlockFading"],
    "layers.interleaver": ["BitInterleaver"],
    "codes.ldpc": ["LDPCCode"],
    "layers.mapper": ["Mapper"],
    "layers.source": ["BinarySource"],
    "codes.turbo": ["TurboCode"],
    "demappers.activity": ["ActivityDetector"],
    "demappers.base": ["Demapper"],
    "demappers.ep": ["EPDemapper"],
    "demappers.ep_list": ["EPListDemapper"],
    "demappers.ep_track": ["EPTrackDemapper"],
    "demappers.epak": ["EPAKDemapper"],
    "demappers.exact": ["ExactDemapper"],
    "demappers.genie": ["GenieDemapper"],
    "demappers.linear": ["LinearDemapper"],
    "demappers.mmse_sia": ["MMSESIADemapper"],
    "demappers.pilot_mmse": ["PilotMMSEDemapper"],
    "demappers.pocis": ["POCISDemapper"],
    "demappers.rwbs_sesd": ["RWBSSESDDemapper"],
    "demappers.sesd": ["SESDDemapper"],
    "layers.trainable": ["TrainableConstellation"],
    "link.chain": ["Link"],
}
_HOME = {name: module for module, names in (_NUMPY_MODULES | _KERAS_MODULES).items() for name in names}
_SUBMODULES = ("arrays", "campaign", "limits", "metrics")

__all__ = sorted(_HOME)

sys.meta_path[:] = [clock, *sys.meta_path, MovedModules()]
register_with_keras(
    {name: module for module, names in _KERAS_MODULES.items() for name in names}
    | {"Method": "layers.symbolic"}
)
watch_for_forks()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES or name in MOVED:
        return importlib.import_module(f"ncsim.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'ncsim' has no attribute {name!r}")
    if _HOME[name] in _KERAS_MODULES:
        import_keras()
    value = getattr(importlib.import_module(f"ncsim.{_HOME[name]}"), name)
    setattr(sys.modules[__name__], name, value)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
