"""Where units run: in this process, or on a Dask cluster."""

import contextlib
import importlib
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

from ncsim.campaign.describing.curves import Job
from ncsim.campaign.running.schedule import AnyUnit, Outcome, Simulate
from ncsim.support import InputError

if TYPE_CHECKING:
    from distributed import Client

    from ncsim.campaign.running.cluster import ClusterPool

#: Runs units, in any order, with ``submit`` and ``collect``. ``slots`` is the number of units to keep under way.
Pool: TypeAlias = "LocalPool | ClusterPool"


class LocalPool:
    """Runs each unit in the calling thread."""

    slots = 1

    def __init__(self, simulate: Simulate) -> None:
        self._simulate = simulate
        self._waiting: list[tuple[Job, AnyUnit]] = []

    def submit(self, job: Job, unit: AnyUnit) -> None:
        """Start a unit."""
        self._waiting.append((job, unit))

    def collect(self) -> list[Outcome]:
        """Run the unit that waits."""
        return [self._simulate(*self._waiting.pop())]


def cluster_module(client: "Client | None", workers: int | None, scheduler: str | None) -> ModuleType | None:
    """Return the module that needs Dask, if the run does."""
    if client is None and scheduler is None and workers in (None, 1):
        return None
    try:
        return importlib.import_module("ncsim.campaign.running.cluster")
    except ModuleNotFoundError as error:
        raise InputError(
            f"workers need {error.name}, from ncsim's cluster extra: pip install 'dask[distributed]'"
        ) from None


@contextlib.contextmanager
def open_pool(
    simulate: Simulate, client: "Client | None", workers: int | None, scheduler: str | None
) -> Iterator[Pool]:
    """Give a pool on ``client``, else on the cluster at ``scheduler``, else of ``workers`` processes."""
    if (cluster := cluster_module(client, workers, scheduler)) is None:
        yield LocalPool(simulate)
        return
    with contextlib.ExitStack() as stack:
        if client is None:
            client = stack.enter_context(
                cluster.join(scheduler) if scheduler else cluster.start(workers or 1)
            )
        yield stack.enter_context(contextlib.closing(cluster.ClusterPool(client, simulate)))
