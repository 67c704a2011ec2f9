"""Hand tasks to the threads of this process, or to those workers of a cluster that can be trusted.

On a cluster each task goes to one named worker, which has been checked first. So a worker with
other software is never used, whenever it joins, and when a worker dies it is known what it was
doing.
"""

import operator
import pickle
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import dask

from sistercube._version import __version__
from sistercube.cube.execution import ClusterError, ClusterWatch, as_task, computing_here, stream
from sistercube.cube.names import listing
from sistercube.errors import InputError, warn
from sistercube.pipeline.batches.worker_checks import Access, Needs, make_check


class Work(ABC):
    """Items, each of which becomes one call of ``function``. That is sent once to each worker."""

    @property
    @abstractmethod
    def function(self) -> Callable[[Any], Any]:
        """What the workers call."""

    def suits(self, access: Access) -> bool:
        """Whether a worker can take items. If none can, this process does."""
        return True

    def argument(self, item: Any, access: Access) -> Any:
        """What ``function`` is called with, on a worker that has this access."""
        return item

    @abstractmethod
    def receive(self, item: Any, value: Any) -> None:
        """Take what ``function`` gave. Calls never overlap."""

    def after_death(self, item: Any, certain: bool) -> Sequence[Any]:
        """The items to try, each alone on a worker, after the worker that had ``item`` died.

        The blame is ``certain`` if this was such a try.
        """
        if certain:
            raise ClusterError("workers keep dying, most likely for lack of memory; give them more")
        return [item]

    def name(self, item: Any) -> str:
        """An item in words, if it has any."""
        return ""


@dataclass(frozen=True)
class Workers:
    """The workers of a cluster's ``client``, or else those of the local scheduler.

    ``files`` and ``folder`` are what `Access` is about.
    """

    client: Any = None
    files: Sequence[Path] = ()
    folder: Path | None = None
    #: Whether to wait for a cluster that has no workers. If not, this process does the work.
    wait: bool = True

    def do(self, work: Work, items: Sequence[Any]) -> None:
        """Do all the items."""
        if items and self.client is not None and (self.wait or ClusterWatch(self.client).workers()):
            # A folder of the same name on another disk will not have this file.
            with self._marker() as marker:
                needs = Needs(tuple(map(str, self.files)), marker and marker.name)
                items = _Dispatcher(self.client, work, items, needs).run()
        calls = (partial(_call, work.function, work.argument(item, Access())) for item in items)
        tasks = (dask.delayed(call, traverse=False, pure=False)() for call in calls)
        with computing_here() if self.client is not None else nullcontext():
            stream(tasks, lambda position, value: work.receive(items[position], value))

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """As `map`, on the workers that have the same files as this process and see the folder."""
        work = _Mapping(function, list(items))
        self.do(work, range(len(work.items)))
        return [work.values[number] for number in range(len(work.items))]

    def _marker(self) -> AbstractContextManager[Any]:
        if self.folder is None:
            return nullcontext()
        return tempfile.NamedTemporaryFile(dir=self.folder, prefix=".seen-")


@dataclass(frozen=True)
class _Mapping(Work):
    mapped: Callable[[Any], Any]
    items: Sequence[Any]
    values: dict[int, Any] = field(default_factory=dict)

    @property
    def function(self) -> Callable[[Any], Any]:
        return self.mapped

    def suits(self, access: Access) -> bool:
        return access.input and access.folder

    def argument(self, item: int, access: Access) -> Any:
        return self.items[item]

    def receive(self, item: int, value: Any) -> None:
        self.values[item] = value


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    with as_task():
        return function(argument)


def _call_pickled(function: Callable[[Any], Any], argument: bytes) -> Any:
    return _call(function, pickle.loads(argument))


@dataclass(frozen=True)
class _Task:
    """What is awaited from a worker: its check, or an item."""

    address: str
    future: Any
    item: Any = None
    is_check: bool = False
    is_retry: bool = False


class _Dispatcher:
    """Keeps the checked workers of a cluster busy, one item for each thread."""

    def __init__(self, client: Any, work: Work, items: Sequence[Any], needs: Needs) -> None:
        self.client, self.watch, self.work, self.needs = client, ClusterWatch(client), work, needs
        self.check = make_check(needs)
        self.function = cloudpickle.dumps(partial(_call_pickled, work.function))
        self.waiting, self.retries = deque(items), deque[Any]()
        self.tasks: dict[Future[Any], _Task] = {}
        self.seen: set[str] = set()
        #: For each usable worker, its access and its own copy of the function.
        self.usable: dict[str, tuple[Access, Any]] = {}
        #: Why workers were turned away; empty for those that only do not suit this work.
        self.refused: dict[str, str] = {}
        self.lost: list[Any] = []

    def run(self) -> list[Any]:
        """Do the items, and give those for which no worker is suited."""
        # Any task makes an adaptive cluster start workers.
        demand = self.client.submit(int, pure=False)
        try:
            while self.waiting or self.retries or any(not t.is_check for t in self.tasks.values()):
                threads = self._take_stock()
                if self.refused and not self.usable and not self.tasks:
                    if not all(self.refused.values()):
                        return [*self.retries, *self.waiting]
                    if not self.lost:
                        raise InputError(f"no worker can be used: {self._other_software()}")
                self._require_workers()
                self._assign(threads)
                for done in self.watch.wait(self.tasks):
                    self._take(done)
            return []
        finally:
            demand.release()
            for fetching in list(self.tasks):
                self._drop(fetching)
            for _, function in self.usable.values():
                function.release()

    def _take_stock(self) -> dict[str, int]:
        """Check the workers that have joined, and take back the items of those that have left."""
        threads = self.watch.workers(rarely=bool(self.usable))
        for address in self.seen - set(threads):
            self._forget(address)
        for address in set(threads) - self.seen:
            self.seen.add(address)
            self._await(_Task(address, self._submit(address, self.check), is_check=True))
        return threads

    def _require_workers(self) -> None:
        names = [name for name in dict.fromkeys(map(self.work.name, self.lost)) if name]
        detail = f"; the last were at work on {listing(names[::-1])}" if names else ""
        self.watch.require({*self.usable, *(task.address for task in self.tasks.values())}, detail)

    def _assign(self, threads: dict[str, int]) -> None:
        busy = Counter(task.address for task in self.tasks.values())
        reserved = {task.address for task in self.tasks.values() if task.is_retry}
        # While there is plenty to do, one more item waits at each worker, so that it never idles.
        ahead = len(self.waiting) > 2 * sum(threads.values())
        free = sorted(set(self.usable) - reserved, key=busy.__getitem__)
        # Retries come last: one of them may cost more workers, which need not come back.
        for address in [] if self.waiting else free[: len(self.retries)]:
            free.remove(address)
            if not busy[address]:
                self._start(address, self.retries.popleft(), is_retry=True)
        for level in range(max(threads.values(), default=0) + ahead):
            for address in free:
                if self.waiting and busy[address] <= level < threads[address] + ahead:
                    self._start(address, self.waiting.popleft(), is_retry=False)

    def _start(self, address: str, item: Any, is_retry: bool) -> None:
        access, function = self.usable[address]
        # As bytes, Dask neither searches it for tasks nor needs this package on the scheduler.
        argument = cloudpickle.dumps(self.work.argument(item, access))
        future = self._submit(address, operator.call, function, argument)
        self._await(_Task(address, future, item, is_retry=is_retry))

    def _submit(self, address: str, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*call, workers=[address], pure=False)

    def _await(self, task: _Task) -> None:
        self.tasks[self.watch.fetch(task.future)] = task

    def _drop(self, fetching: Future[Any]) -> _Task:
        fetching.cancel()
        task = self.tasks.pop(fetching)
        task.future.release()
        return task

    def _take(self, done: Future[Any]) -> None:
        from distributed.scheduler import KilledWorker, NoValidWorkerError

        if done not in self.tasks:
            return
        if isinstance(done.exception(), KilledWorker | NoValidWorkerError):
            self._forget(self.tasks[done].address)
            return
        task = self._drop(done)
        if not task.is_check:
            self.work.receive(task.item, done.result())
        elif done.exception() is None:
            self._admit(task.address, done.result())
        else:
            self._admit(task.address, f"software that fails with {done.exception()!r}")

    def _admit(self, address: str, found: Any) -> None:
        if isinstance(found, str):
            self.refused[address] = found
            warn(f"some workers are not used: {self._other_software()}")
            return
        content, has_folder = found
        stale = bool(content) and content != self.needs.content()
        if stale:
            warn(
                f"some workers have a copy of {listing(self.needs.files, 3)} that differs from the "
                "one here. It is not used, so the run is slower; update their copy"
            )
        access = Access(content != "" and not stale, has_folder)
        if self.work.suits(access):
            self.usable[address] = access, self._submit(address, pickle.loads, self.function)
        else:
            self.refused[address] = ""

    def _other_software(self) -> str:
        found = " or ".join(sorted(set(filter(None, self.refused.values()))))
        return f"they have {found}, and this is sistercube {__version__}; install the same on all"

    def _forget(self, address: str) -> None:
        self.seen.discard(address)
        self.refused.pop(address, None)
        if address in self.usable:
            self.usable.pop(address)[1].release()
        for fetching in [f for f, task in self.tasks.items() if task.address == address]:
            task = self._drop(fetching)
            if not task.is_check:
                self.lost.append(task.item)
                self.retries += self.work.after_death(task.item, task.is_retry)
