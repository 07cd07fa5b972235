"""How work gets to a worker: as bytes, which only a worker with the same ncsim opens. The scheduler needs none."""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle

from ncsim.campaign.describing.curves import Job
from ncsim.campaign.describing.links import build_link
from ncsim.catalog import importing
from ncsim.catalog.spec import Spec
from ncsim.support import InputError
from ncsim.support.loading import import_tensorflow

_INSTEAD = "Run without workers, or name a function that builds it, as module:name"


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if "keras" in sys.modules and isinstance(value, sys.modules["keras"].layers.Layer):
            from ncsim.layers.weights import portable

            return portable(value)
        return super().reducer_override(value)


def pack(value: object) -> bytes:
    """Return it as bytes. The classes of a notebook go with it, and a worker imports ``module:name`` itself."""
    if isinstance(value, Job):
        value = value.with_parts(_by_name)
    _Packer(file := io.BytesIO()).dump(value)
    return file.getvalue()


@functools.lru_cache(maxsize=16)
@importing.one_use()
def unpack(packed: bytes) -> Job:
    """Return the job, on a worker, or refuse it unless the user's parts do there what they did at home."""
    try:
        job = pickle.loads(packed).with_parts(Spec.loaded)
    except Exception as error:
        raise InputError(
            f"a worker cannot build your parts ({_brief(error)}): it needs their modules and files"
        ) from error
    _confirm(
        job,
        "does something else on a worker, which may hold an older import or other files: restart the workers",
    )
    return job


def opener() -> Callable[[str, bytes, bytes], object]:
    """Return the task that runs a packed call on a packed job, or gives the worker's release if that differs.

    It names nothing outside itself, so that it goes by value, and any Python can open it.
    """

    def task(release: str, call: bytes, job: bytes) -> object:
        import pickle

        try:
            from ncsim.support.versions import release as own
        except ImportError:
            return "an earlier one, or none"
        return pickle.loads(call)(job) if own() == release else own()

    return task


def check_travel(jobs: Sequence[Job]) -> None:
    """Refuse a part that cannot be packed, or whose copy would not do what it does."""
    for job in jobs:
        copies = job.with_parts(_copied)
        if any(part.instance is not None for part in job.with_parts(_by_name).own_parts.values()):
            _confirm(
                copies,
                "cannot travel to workers: a copy gets its constructor's arguments, its weights, and the numbers and "
                f"arrays that were assigned to it, and that copy does something else. {_INSTEAD}",
            )


def _confirm(job: Job, cause: str) -> None:
    if job.own_parts:
        import_tensorflow()
        from ncsim.campaign.running.witness import confirm

        confirm(job, build_link(job), cause)


def _by_name(part: Spec) -> Spec:
    return replace(part, cls=None, instance=None) if part.imported else part


def _copied(part: Spec) -> Spec:
    from ncsim.layers.configs import Configured
    from ncsim.layers.weights import held, portable

    try:
        for layer in held(_by_name(part).instance, Configured):
            if loss := layer._loss_in_copies():
                raise InputError(loss)
        pack(_by_name(part))
        if part.imported or not isinstance(part.instance, sys.modules["keras"].layers.Layer):
            return part
        load, arguments = portable(part.instance)
        return replace(part, instance=load(*arguments))
    except Exception as error:
        raise InputError(f"{part.label} cannot travel to workers ({_brief(error)}). {_INSTEAD}") from error


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}"
