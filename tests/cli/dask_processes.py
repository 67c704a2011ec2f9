"""A scheduler and workers as real processes on loopback, which tests can kill one by one."""

import asyncio
import logging
import multiprocessing
import os

import sistercube
from sistercube.cli.forking import prepare_workers

_HERE = "127.0.0.1"


def _serve(make, ready):
    async def main():
        async with make() as server:
            ready.send(server.address)
            await server.finished()

    logging.disable()
    asyncio.run(main())


def _scheduler(ready):
    from distributed import Scheduler

    _serve(lambda: Scheduler(host=_HERE, dashboard=False, dashboard_address=f"{_HERE}:0"), ready)


def _worker(ready, address, folder, version):
    from distributed import Worker

    os.chdir(folder)
    if version:
        sistercube.__version__ = version
    places = {"host": _HERE, "dashboard_address": f"{_HERE}:0"}
    _serve(lambda: Worker(address, nthreads=1, memory_limit=0, **places), ready)


class Processes:
    """Starts a scheduler, and ends whatever it has started."""

    def __init__(self):
        self._context, self._started = multiprocessing.get_context(prepare_workers()), []
        self.scheduler, self.address = self._start(_scheduler)

    def _start(self, target, *arguments):
        here, there = self._context.Pipe()
        process = self._context.Process(target=target, args=(there, *arguments))
        process.start()
        self._started.append(process)
        assert here.poll(120), "the process did not start"
        return process, here.recv()

    def add_worker(self, folder=".", version=None):
        """A worker that works in a folder, and may pass for one of another version."""
        return self._start(_worker, self.address, os.path.abspath(folder), version)[0]

    def close(self):
        for process in self._started:
            process.kill()
            process.join()
