"""Units on Dask distributed. The workers need no shared disk: only the coordinator writes."""

import contextlib
import functools
import logging
import math
import os
import queue
import signal
import sys
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta
from distributed.comm import get_address_host
from threadpoolctl import threadpool_limits

from ncsim.campaign.describing.curves import Job
from ncsim.campaign.running import travel
from ncsim.campaign.running.schedule import AnyUnit, Outcome, Simulate
from ncsim.support import InputError, loading, notices, threads
from ncsim.support.versions import release

CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"
_CENSUS_SECONDS = 2.0


@contextlib.contextmanager
def start(workers: int) -> Iterator[distributed.Client]:
    """Start worker processes that share this machine's cores and listen on loopback only."""
    config = {
        # Compiling holds a worker's interpreter for seconds, which is no cause for alarm.
        "distributed.admin.tick.limit": "1h",
        "distributed.worker.profile.enabled": False,
        # Dask's value makes each large array fault its pages in anew, which can take a third of a worker's time.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    }
    # Python cannot start a process without this name, which Jupyter's %reset removes.
    vars(sys.modules["__main__"]).setdefault("__spec__", None)
    with (
        dask.config.set(config),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, threads.get_num_threads() // workers),
            host=_LOOPBACK,
            # Dask serves its health page even without a dashboard, by default on every interface.
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(_ignore_interrupts)
        yield client


def _ignore_interrupts() -> None:
    """Leave Ctrl-C, which a terminal sends to every process of the command, to the coordinator."""
    with contextlib.suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def join(address: str) -> distributed.Client:
    """Connect to a running scheduler."""
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}): start `dask scheduler`"
        ) from None


def share_of_cores(worker_threads: int, workers_on_host: int) -> int:
    """Return the threads that a worker may use without crowding the other workers of its host."""
    return max(1, min(worker_threads, threads.open_cores(), (os.cpu_count() or 1) // workers_on_host))


def _work(simulate: Simulate, unit: AnyUnit, hosts: dict[str, int], topic: str, job: bytes) -> Outcome:
    worker = distributed.get_worker()
    count = share_of_cores(worker.state.nthreads, hosts.get(get_address_host(worker.address), 1))
    if getattr(worker, "ncsim_threads", None) != count:
        worker.ncsim_threads = count  # type: ignore[attr-defined]
        threads.set_num_threads(count)
        threadpool_limits(count)
        loading.limit_threads(count)
    with notices.listening(functools.partial(worker.log_event, topic)):
        return simulate(travel.unpack(job), unit)


class ClusterPool:
    """Keeps two units on each worker, so that none waits for the coordinator.

    It chooses the worker itself. Dask would fill all the threads of one, where units can only take turns.
    """

    def __init__(self, client: distributed.Client, simulate: Simulate) -> None:
        self._client, self._simulate, self._task = client, simulate, travel.opener()
        self._jobs: dict[str, distributed.Future] = {}
        self._running: dict[distributed.Future, str] = {}
        self._load: Counter[str] = Counter()
        self._wishes: list[distributed.Future] = []
        self._was_full = False
        self._ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        self._topic, say_once = f"ncsim-{uuid.uuid4().hex}", functools.cache(notices.announce)
        client.subscribe_topic(self._topic, lambda event: say_once(event[1]))
        self._take_census()
        if not self._threads:
            warnings.warn("the cluster has no workers yet; waiting for one", stacklevel=2)

    def _take_census(self) -> None:
        self._threads: dict[str, int] = self._client.nthreads()
        self._hosts = dict(Counter(map(get_address_host, self._threads)))
        self._census_time = time.monotonic()
        self._wish_for_workers()

    def _wish_for_workers(self) -> None:
        """While every slot is in use, ask an adaptive cluster for a quarter more workers.

        It grows when the tasks that wait would keep all threads busy for some seconds. So many units would mostly
        be thrown away, so tasks that no worker can run stand for them.
        """
        target, each = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        count = math.ceil(1.25 * sum(self._threads.values()) * target / each) * self._was_full
        del self._wishes[count:]  # Dask forgets a task that has no future.
        keys = [f"ncsim-wish-{uuid.uuid4().hex}" for _ in range(count - len(self._wishes))]
        if keys:
            self._wishes += self._client.map(str, keys, key=keys, resources={"ncsim-more-workers": 1})

    @property
    def slots(self) -> int:
        """The number of units to keep under way, which follows workers as they come and go."""
        if time.monotonic() - self._census_time > _CENSUS_SECONDS:
            self._take_census()
        return 2 * max(len(self._threads), 1)

    def submit(self, job: Job, unit: AnyUnit) -> None:
        """Start a unit."""
        if unit.key not in self._jobs:
            # Sent once, and as a task, which Dask can redo if the workers that hold it die.
            self._jobs[unit.key] = self._submit("job", bytes, travel.pack(job))
        worker = min(self._threads, key=self._load.__getitem__, default="")
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        call = travel.pack(functools.partial(_work, self._simulate, unit, self._hosts, self._topic))
        future = self._submit("unit", self._task, release(), call, self._jobs[unit.key], **place)
        self._running[future] = worker
        self._load[worker] += 1
        future.add_done_callback(self._ended.put)

    def _submit(self, name: str, *call: Any, **place: Any) -> distributed.Future:
        return self._client.submit(*call, key=f"ncsim-{name}-{uuid.uuid4().hex}", **place)

    def collect(self) -> list[Outcome]:
        """Return the units that have ended since the last call, waiting a moment if there are none."""
        self._was_full = len(self._running) >= 2 * len(self._threads)
        try:
            ended = [self._ended.get(timeout=0.2)]
        except queue.Empty:
            return []
        ended += [self._ended.get() for _ in range(self._ended.qsize())]
        self._load.subtract(self._running.pop(future) for future in ended)
        try:
            outcomes = self._client.gather(ended)
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise ConnectionError(
                f"the cluster gave up on a unit ({error}). The same command resumes"
            ) from error
        for other in [outcome for outcome in outcomes if isinstance(outcome, str)]:
            raise InputError(
                f"this is ncsim {release()}, but a worker has {other}, and might count differently: install the same "
                "there, and restart the workers"
            )
        return outcomes

    def close(self) -> None:
        """Drop the units that are still under way."""
        with contextlib.suppress(OSError, RuntimeError):
            self._client.cancel([*self._running, *self._jobs.values(), *self._wishes])
            self._client.unsubscribe_topic(self._topic)
