"""The experiment files of the paper's evaluation.

K.-H. Ngo, M. Guillaud, A. Decurninge, S. Yang and P. Schniter, "Multi-user detection based on expectation
propagation for the non-coherent SIMO multiple access channel", IEEE Trans. Wireless Commun. 19(9), 2020.
"""

from ncsim.support.versions import PACKAGE

#: The files by name. ``ncsim run`` and ``load_experiment`` take them like any other.
FILES = {path.stem: path for path in sorted(PACKAGE.glob("campaign/paper/*.toml"))}
