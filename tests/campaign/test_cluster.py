"""Real Dask clusters, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import psutil
import pytest

from ncsim.campaign import Experiment, run
from ncsim.support import notices, threads
from ncsim.support.checks import InputError
from tests import custom
from tests.campaign.stand_in import counts, experiment, simulate, slowly

cluster = pytest.importorskip("ncsim.campaign.running.cluster", reason="needs the cluster extra")

USED = []
UNIMPORTABLE = "sys.modules['ncsim.support.versions'] = None"
WITHOUT_NCSIM = "import sys; sys.modules['ncsim'] = None; from dask.__main__ import main; main()"


def listening_hosts():
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [item for process in family for item in process.net_connections("inet")]
    return {item.laddr.ip for item in sockets if item.status == psutil.CONN_LISTEN}


def killer(client, after):
    """Return a progress callback that kills one worker, and the list in which it notes that."""
    pid, events = next(iter(client.run(os.getpid).values())), []

    def progress(event):
        events.append(event)
        if len(events) == after:
            os.kill(pid, signal.SIGKILL)

    return progress, events


def test_a_killed_worker_changes_no_count_on_the_stand_in_or_the_link(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with cluster.start(2) as client:
        assert set(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == {None}
        assert listening_hosts() == {"127.0.0.1"}
        progress, events = killer(client, after=10)
        asked = experiment(max_frames=1000)
        said = []
        with notices.listening(said.append):
            found = run(asked, client=client, progress=progress, simulate=announcing, unit_seconds=0)
        assert said == ["Compiling"]
        assert len(events) > 50
        assert counts(found) == counts(run(asked, simulate=simulate))

        client.wait_for_workers(2)
        asked = Experiment(
            bits=3, code="none", demapper="mmse-sia", snr="8,10", max_frames=600, target_errors=900
        )
        expected = run(asked)
        progress, events = killer(client, after=2)
        assert counts(run(asked, client=client, progress=progress, unit_seconds=0)) == counts(expected)
        assert len(events) > 4
        asked = Experiment(bits=3, info_bits=40, demapper="mmse-sia", snr=0, reuse="auto", max_frames=256)
        expected = run(asked)
        assert expected.to_dataframe().reuse[0] > 2
        assert counts(run(asked, client=client, unit_seconds=0)) == counts(expected)
        used = client.run(lambda dask_worker: getattr(dask_worker, "ncsim_threads", 0))
        assert 0 < sum(used.values()) <= max(threads.get_num_threads(), 2)

        # The workers have imported this module, and do not see what is changed in it here.
        asked = Experiment(
            bits=3, code="none", demapper="mmse-sia", channel=custom.Drifting, snr=8, max_frames=2
        )
        assert counts(run(asked, client=client)) == counts(run(asked))
        monkeypatch.setattr(
            custom.Drifting, "coefficients", lambda self, rng, blocks, _: self.rayleigh(rng, blocks)
        )
        with pytest.raises(InputError, match="Drifting does something else on a worker"):
            run(asked, client=client)


def refuse(job, unit):
    raise InputError("refused on the worker")


def test_a_cluster_from_the_shell_needs_the_same_ncsim_on_its_workers_alone(tmp_path):
    dask, address_file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", str(address_file)]
    options = {"cwd": Path(__file__).parents[2], "stderr": subprocess.DEVNULL}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", WITHOUT_NCSIM, "scheduler", "--port", "0", *shared], **options
        ),
        subprocess.Popen([*dask, "worker", "--no-nanny", *shared], **options),
    ]
    try:
        with cluster.distributed.Client(scheduler_file=str(address_file), set_as_default=False) as client:
            client.wait_for_workers(1)
            asked = experiment(scheduler=client.scheduler.address)
        assert counts(run(asked, simulate=simulate)) == counts(run(experiment(), simulate=simulate))
        with pytest.raises(InputError, match="refused on the worker"):
            run(asked, simulate=refuse)
        with cluster.join(asked.scheduler) as client:
            for change, name in (
                ("ncsim.__version__ = '9.9'", r"9\.9"),
                (UNIMPORTABLE, "an earlier one, or none"),
            ):
                client.run(exec, f"import sys, ncsim; {change}", {})
                with pytest.raises(InputError, match=f"but a worker has {name}"):
                    run(asked, simulate=simulate)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run(experiment(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}"), simulate=simulate)


def test_workers_of_one_host_share_its_cores(monkeypatch):
    monkeypatch.setattr(threads, "cpu_quota", lambda: None)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    assert [cluster.share_of_cores(*case) for case in ((16, 1), (16, 4), (2, 4), (16, 32))] == [8, 4, 2, 1]


@pytest.fixture
def small_cluster(monkeypatch):
    """One worker of 8 threads inside this process, whose own threads it leaves alone."""
    for module, name in (
        (threads, "set_num_threads"),
        (cluster.loading, "limit_threads"),
        (cluster, "threadpool_limits"),
    ):
        monkeypatch.setattr(module, name, lambda count: None)
    monkeypatch.setattr(cluster, "_CENSUS_SECONDS", 0.1)
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        cluster.distributed.LocalCluster(
            n_workers=1, threads_per_worker=8, processes=False, **options
        ) as local,
        cluster.distributed.Client(local, set_as_default=False) as client,
    ):
        yield local, client


def naming_the_worker(job, unit):
    USED.append(cluster.distributed.get_worker().address)
    return slowly(job, unit)


def test_one_curve_is_spread_over_all_workers(small_cluster):
    local, client = small_cluster
    local.scale(4)
    client.wait_for_workers(4)
    USED.clear()
    asked = experiment(demapper="ep", snr=0, max_frames=1600, target_errors=0)
    run(asked, client=client, simulate=naming_the_worker, unit_seconds=0)
    assert len(set(USED)) == 4
    assert min(Counter(USED).values()) > len(USED) / 10


def test_an_adaptive_cluster_grows_to_its_maximum_and_is_left_without_tasks(small_cluster):
    local, client = small_cluster
    local.adapt(minimum=1, maximum=3, interval="50ms")
    USED.clear()
    stop = threading.Event()
    asked = experiment(demapper="ep", snr=0, max_frames=100_000, target_errors=0)
    options = {"simulate": naming_the_worker, "unit_seconds": 0, "stop": stop}
    run(asked, client=client, progress=lambda event: len(set(USED)) == 3 and stop.set(), **options)
    assert len(set(USED)) == 3
    client.submit(int).result()
    assert not local.scheduler.unrunnable


def announcing(job, unit):
    notices.announce("Compiling")
    return slowly(job, unit)
