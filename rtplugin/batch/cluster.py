"""Starting a Dask cluster on this machine, or joining one."""

import asyncio
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory

from rtplugin_converters.errors import InputError
from rtplugin_converters.resources import available_threads, free_memory

try:
    import cryptography  # noqa: F401  (with which Dask makes keys)
    import dask
    from distributed import Client, LocalCluster, Scheduler, Security, Worker
    from distributed.comm import connect
except ModuleNotFoundError as error:
    raise InputError('A batch needs Dask. Run: python -m pip install "rtplugin[dask]"') from error

LOOPBACK = "127.0.0.1"
LEAST_WORKER_BYTES = 1e9
_LOCAL_SETTINGS: dict[str, object] = {
    # Dask opens an HTTP port even with no dashboard. Until `dask_setup` closes it, it has nothing to serve.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def local_cluster(cases: int, workers: int | None, threads: int | None) -> Iterator[Client]:
    """Its ports take only those who hold a key that is made for this run.

    The workers have no memory limit of their own, so that a large case can have the whole machine.
    """
    cores, affordable = available_threads(), int(free_memory() / LEAST_WORKER_BYTES)
    count = min(workers or max(min(cores // (threads or 1), affordable), 1), cases)
    with (
        _quietly(),
        # Dask imports from its scratch folder, which by default is shared with the machine's other users.
        TemporaryDirectory(prefix="rtplugin-dask-", ignore_cleanup_errors=True) as scratch,
        dask.config.set(_LOCAL_SETTINGS | {"temporary-directory": scratch}),
        LocalCluster(
            n_workers=count,
            threads_per_worker=threads or max(cores // count, 1),
            memory_limit=0,
            host=LOOPBACK,
            security=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0", "preload": [__name__]},
            preload=[__name__],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def dask_setup(server: Scheduler | Worker) -> None:
    """Dask calls this in the local scheduler and in each local worker."""
    server.http_server.stop()
    if isinstance(server, Worker):  # Ctrl-C is left to the command, which then stops them all
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def existing_cluster(address: str, timeout_s: float) -> Iterator[Client]:
    with _quietly(), dask.config.set({"distributed.comm.timeouts.connect": timeout_s}), ExitStack() as stack:
        try:
            asyncio.run(asyncio.wait_for(_greet(address, 2 * timeout_s), timeout_s))
            client = stack.enter_context(Client(address, timeout=timeout_s, set_as_default=False))
        except TimeoutError as error:
            raise InputError(
                f"No Dask scheduler answered at {address} within {timeout_s:g} s. "
                "Check the address and that `dask scheduler` runs there, or raise --timeout."
            ) from error
        except Exception as error:  # another program on that port can answer anything
            raise InputError(
                f"Cannot join a Dask scheduler at {address} ({type(error).__name__}). Check that this is not "
                "its dashboard's port, and that both ends have the same TLS settings and version of Dask."
            ) from error
        yield client


async def _greet(address: str, timeout_s: float) -> None:
    """A `Client` waits for ever on a port that takes the connection and says nothing."""
    (await connect(address, timeout_s, **Security().get_connection_args("client"))).abort()


@contextmanager
def _quietly() -> Iterator[None]:
    """Dask logs a traceback for each lost connection, of which we say enough in a line."""
    earlier = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(earlier)
