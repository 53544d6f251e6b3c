"""The workers that can take a case, as they come and go, and which case goes to which.

Dask's own resources would serve only on workers that were started with them, and wait for ever elsewhere.
A worker takes one case at a time, as the solver sets the BLAS threads of its whole process.
"""

import math
import os
import socket
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client

import rtplugin
from rtplugin_converters.errors import InputError
from rtplugin_converters.resources import available_threads, free_memory

POLL_SECONDS = 0.5
LONGEST_PAUSE_SECONDS = 10  # Dask pauses a worker that is short of memory, and an idle one never recovers


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory_bytes: float  # the most that it may use
    machine: str  # or a job on it, which has memory of its own
    machine_bytes: float  # what all the workers there share


def place(
    waiting: Mapping[str, float], running: Mapping[str, float], workers: Collection[Worker]
) -> dict[str, Worker]:
    """`waiting` gives the bytes that each case needs, and `running` those in use at each worker's address.

    The largest case goes first, to the smallest worker that holds it. One that fits nowhere takes the whole
    of the largest worker, since the estimate may be too high.
    """
    free: dict[str, float] = {}
    for worker in workers:
        free[worker.machine] = max(free.get(worker.machine, 0), worker.machine_bytes)
    capacity = {worker: min(worker.memory_bytes, free[worker.machine]) for worker in workers}
    for worker in workers:
        free[worker.machine] -= min(running.get(worker.address, 0), capacity[worker])
    idle = sorted((worker for worker in workers if worker.address not in running), key=capacity.__getitem__)
    most, placed = max(capacity.values(), default=0), {}
    for name in sorted(waiting, key=lambda name: -waiting[name]):
        need = min(waiting[name], most)
        if chosen := next((each for each in idle if need <= min(capacity[each], free[each.machine])), None):
            placed[name] = chosen
            idle.remove(chosen)
            free[chosen.machine] -= need
    return placed


class WorkerPool:
    def __init__(
        self, client: Client, shared_file: Path, timeout_s: float, warn: Callable[[str], None]
    ) -> None:
        self.client, self.warn = client, warn
        self._file, self._timeout_s = shared_file, timeout_s
        self._address, self._identity = client.scheduler.address, client.scheduler.identity
        self._known: dict[str, Worker | str] = {}  # or why it is of no use
        self._last_active: dict[str, float] = {}

    def present(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker that is not stuck, by address."""
        workers = self._ask(self.client.sync, self._identity, callback_timeout=self._timeout_s)["workers"]
        now = time.monotonic()
        for address, facts in workers.items():
            is_busy = facts["metrics"].get("task_counts", {}).get("executing")
            if is_busy or facts["status"] != "paused" or address not in self._last_active:
                self._last_active[address] = now
        return {
            a: facts for a, facts in workers.items() if now - self._last_active[a] < LONGEST_PAUSE_SECONDS
        }

    def wait(self) -> None:
        """Until there is a worker."""
        deadline = time.monotonic() + self._timeout_s
        while not self.present():
            if time.monotonic() > deadline:
                raise InputError(
                    f"The Dask scheduler at {self._address} has had no worker for {self._timeout_s:g} s, "
                    "or only ones that are out of memory. Start one with `dask worker`, or raise --timeout."
                )
            time.sleep(POLL_SECONDS)

    def usable(self) -> list[Worker]:
        """Those that have our release of rtplugin and see the shared file. Each is asked once."""
        present = self.present()
        if new := [address for address in present if address not in self._known]:
            answers = self._ask(self.client.run, _facts, self._file, workers=new, on_error="return")
            present = self.present()  # one that has left meanwhile is not at fault
            for address in answers.keys() & present.keys():
                self._known[address] = checked(address, present[address], answers[address], self._file)
        known = [self._known[address] for address in present if address in self._known]
        workers = [each for each in known if isinstance(each, Worker)]
        if known and not workers:
            raise InputError(str(known[0]))
        for address in new:
            if isinstance(fault := self._known.get(address), str):
                self.warn(f"{fault} It gets no case.")
        return workers

    def everywhere(self, chore: Callable[[], None]) -> None:
        """Run it on each worker that answers in time."""
        with suppress(InputError):
            self._ask(self.client.run, chore, on_error="ignore", callback_timeout=self._timeout_s)

    def lost(self) -> InputError:
        return InputError(
            f"The Dask scheduler at {self._address} stopped answering. "
            "Start it and run the batch again; finished cases are kept."
        )

    def _ask(self, question: Callable[..., Any], *arguments: object, **options: object) -> Any:
        if self.client.status != "running":
            raise self.lost()
        try:
            return question(*arguments, **options)
        except (OSError, RuntimeError, CancelledError) as error:
            raise self.lost() from error


def _facts(shared_file: Path) -> dict[str, Any]:
    """Runs on a worker."""
    return {
        "version": rtplugin.__version__,
        "sees_file": os.access(shared_file, os.R_OK),
        "machine": f"{socket.gethostname()} {os.environ.get('SLURM_JOB_ID', '')}",
        "free_bytes": free_memory(),
        "cores": available_threads(),
    }


def checked(address: str, facts: dict[str, Any], answer: Any, shared_file: Path) -> Worker | str:
    """The worker, or why it is of no use. `facts` are the scheduler's, and `answer` may be an error."""
    if isinstance(answer, OSError):
        return f"The scheduler cannot reach the worker at {address}. Open that port, or set its --interface."
    if isinstance(answer, BaseException) or answer["version"] != rtplugin.__version__:
        return f"The worker at {address} lacks rtplugin {rtplugin.__version__}. Install that release there."
    if not answer["sees_file"]:
        return (
            f"The worker at {address} does not see {shared_file.parent}. "
            "Put the cases and the output where every machine has them under the same path."
        )
    threads, limit = min(facts["nthreads"], answer["cores"]), facts["memory_limit"] or math.inf
    return Worker(address, threads, limit, answer["machine"], answer["free_bytes"])
