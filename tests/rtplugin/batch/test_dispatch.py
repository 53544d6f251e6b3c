"""Workers that are unequal, unfit or lost. They are threads here, so as to start quickly."""

import asyncio
import logging
import os
import ssl
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from rtplugin_converters.errors import InputError

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

from rtplugin.batch import workers as workers_module  # noqa: E402
from rtplugin.batch.cluster import local_cluster  # noqa: E402
from rtplugin.batch.run import Job, dispatch  # noqa: E402
from rtplugin.batch.workers import WorkerPool, checked  # noqa: E402

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def start(tmp_path):
    """start(n) is a cluster of n workers, its pool, and the warnings given."""
    with dask.config.set({"distributed.comm.timeouts.connect": 2}), ExitStack() as stack:

        def started(count, shared_file=tmp_path, timeout_s=30):
            cluster = distributed.LocalCluster(
                n_workers=count, threads_per_worker=1, processes=False, memory_limit=0, **LOOPBACK,
                scheduler_kwargs={"dashboard": False}, silence_logs=logging.CRITICAL,
            )  # fmt: skip
            client = distributed.Client(stack.enter_context(cluster), timeout=1, set_as_default=False)
            warnings = []
            return (
                cluster,
                WorkerPool(stack.enter_context(client), shared_file, timeout_s, warnings.append),
                warnings,
            )

        yield started


def address():
    return distributed.get_worker().address


def job(memory_bytes=0):
    return Job(memory_bytes, lambda worker: (address,))


def test_cases_run_where_they_fit_and_one_that_fits_nowhere_on_the_largest(start):
    cluster, pool, _ = start(2)
    small, large = cluster.scheduler.workers.values()
    small.memory_limit, large.memory_limit = 10**7, 10**8
    jobs = {"light": job(5e6), "heavy": job(5e7), "heavy too": job(6e7), "huge": job(1e15)}
    assert dict(dispatch(jobs, pool)) == dict.fromkeys(jobs, large.address) | {"light": small.address}


def test_a_case_that_loses_three_workers_fails_alone(start):
    _, pool, warnings = start(4)

    def deadly(worker):
        pool.client.retire_workers([worker.address], close_workers=True)
        return (address,)

    answers = dict(dispatch({"deadly": Job(1e8, deadly)}, pool)) | dict(dispatch({"fine": job()}, pool))
    assert "3 workers were lost" in answers["deadly"].message and "0.1 GB" in answers["deadly"].message
    assert answers["fine"].startswith("tcp://") and len(warnings) == 2


def test_a_worker_that_stays_paused_is_not_waited_for(start, monkeypatch):
    monkeypatch.setattr(workers_module, "LONGEST_PAUSE_SECONDS", 0.3)
    cluster, pool, _ = start(2)
    paused, other = cluster.workers.values()
    pool.client.loop.add_callback(setattr, paused, "status", distributed.Status.paused)
    assert dict(dispatch({"a": job(), "b": job()}, pool)) == {"a": other.address, "b": other.address}


def test_no_worker_is_a_message(start):
    with pytest.raises(InputError, match=r"no worker for 0\.5 s"):
        list(dispatch({"a": job()}, start(0, timeout_s=0.5)[1]))


def test_a_worker_without_the_shared_folder_is_a_message(start, tmp_path):
    with pytest.raises(InputError, match=r"does not see .*unmounted"):
        list(dispatch({"a": job()}, start(1, tmp_path / "unmounted/batch.json")[1]))


@pytest.mark.parametrize("answer", [ModuleNotFoundError("rtplugin"), {"version": "0.0.1"}])
def test_a_worker_without_our_release_is_unfit(tmp_path, answer):
    assert "lacks rtplugin" in checked("tcp://127.0.0.1:1", {}, answer, tmp_path)


def test_a_worker_has_only_what_its_job_may_use(start, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3")
    [worker] = start(1)[1].usable()
    assert worker.machine_bytes == 0


def test_a_lost_scheduler_is_a_message(start):
    cluster, pool, _ = start(1, timeout_s=2)

    def fatal(worker):
        cluster.sync(cluster.scheduler.close)
        return (address,)

    with pytest.raises(InputError, match="stopped answering"):
        list(dispatch({"a": Job(0, fatal)}, pool))


def listening(process):
    return {each.laddr for each in process.net_connections() if each.status == psutil.CONN_LISTEN}


async def greet(address, timeout_s, **security):
    (await distributed.comm.connect(address, timeout_s, **security)).abort()


def test_only_its_owner_can_use_the_local_cluster(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    earlier = listening(psutil.Process())
    with local_cluster(cases=5, workers=None, threads=None) as client:
        [nanny] = client.cluster.workers.values()
        addresses = {client.scheduler.address, nanny.address, nanny.worker_address}
        ports = (listening(psutil.Process()) - earlier) | listening(psutil.Process(nanny.pid))
        assert {f"tls://{port.ip}:{port.port}" for port in ports} == addresses
        assert {port.ip for port in ports} == {"127.0.0.1"}

        keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
        for address in addresses:
            asyncio.run(greet(address, 30, **client.connection_args))
            with pytest.raises(OSError):
                asyncio.run(greet(address, 0.3, ssl_context=keyless))

        [scratch] = client.run(lambda dask_worker: Path(dask_worker.local_directory).parents[1]).values()
        assert os.name == "nt" or scratch.stat().st_mode & 0o077 == 0
    assert not scratch.exists()
