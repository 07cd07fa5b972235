"""The versioned file format of a constellation."""

import numpy as np

from ncsim.files.arrays import ArrayFile
from ncsim.files.variables import Role
from ncsim.files.writing import check_destination, write_arrays
from ncsim.support import InputError
from ncsim.support.disk import PathLike, as_path

FORMAT_VERSION = 1
VERSION_KEY = "ncsim_constellation"
ROLE = Role("constellation-", ("points", "constellation"))


def save_constellation(points: np.ndarray, sizes: tuple[int, ...], path: PathLike) -> None:
    """Write the versioned format as .npz or .mat, or the bare points as .npy or .csv."""
    suffix = check_destination(path).suffix.lower()
    if suffix in (".npz", ".mat"):
        write_arrays(
            path, {"points": points, "sizes": np.array(sizes), VERSION_KEY: np.array(FORMAT_VERSION)}
        )
    elif len(sizes) == 1:
        write_arrays(path, {"points": points[0]})
    elif suffix == ".npy" and len(set(sizes)) == 1:
        write_arrays(path, {"points": points})
    else:
        raise InputError(
            f"a {suffix} file cannot hold users of sizes {sizes}: write {as_path(path).with_suffix('.npz')}"
        )


def read_saved(file: ArrayFile) -> list[np.ndarray]:
    """Return each user's points, from a file that has ``VERSION_KEY``."""
    version = file.array(VERSION_KEY, ROLE).real.ravel()
    if version[0] > FORMAT_VERSION:
        raise InputError(
            f"it has constellation format version {version[0]:g}, but this ncsim reads up to version "
            f"{FORMAT_VERSION}: upgrade ncsim"
        )
    points, sizes = file.array("points", ROLE), file.array("sizes", ROLE).real.ravel()
    if (
        version.tolist() != [FORMAT_VERSION]
        or points.ndim != 3
        or len(sizes) != len(points)
        or not np.isin(sizes, np.arange(points.shape[1] + 1)).all()
        or any(user[int(size) :].any() for user, size in zip(points, sizes, strict=True))
    ):
        raise InputError("its version, sizes and points do not agree: save the constellation again")
    return [user[: int(size)] for user, size in zip(points, sizes, strict=True)]
