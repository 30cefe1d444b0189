"""Threads that each own a large piece of work, and sleep when there is none.

torch's own threads meet, and spin, at every small call. That gains little, and beside one busy process it costs several
times the work itself. So they are off, but for work that does not divide itself.
"""

import contextvars
import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch

from torchsep.kernels.parallel import Item, workers
from torchsep.runtime.cores import allowed_cores

Result = TypeVar("Result")
# Blocks of a recording that are separated at once. More would multiply the memory.
WORKERS = 2
# Memory that went back to the system is slow to get again, so it goes only after this many blocks, or after each once
# the process has held this many bytes.
TRIM_EVERY, LARGE_BYTES = 6, 1.4e9
# More threads than this would only wait for the disk.
MOST_READERS = 8
OMP_PAUSE_SOFT = 1

_lock = threading.Lock()
_callers: list[int] = []  # the torch thread counts of those who have turned them off
# How many pieces of work share the threads. It never depends on timing, because the rounding of torch's sums depends on
# the number of threads.
_sharing = contextvars.ContextVar("sharing", default=1)


@dataclass(eq=False)
class Tasks:
    run: Callable[[int], Any]
    results: list[Any]
    started: int = 0
    running: int = 0
    errors: dict[int, BaseException] = field(default_factory=dict)

    @property
    def open(self) -> bool:
        return self.started < len(self.results) and not self.errors


class Pool:
    """At most `size` threads work at once. One that waits for its own tasks takes on those that they hand out."""

    def __init__(self, size: int) -> None:
        self.size, self._busy, self._closed = size, 1, False
        self._changed, self._posted = threading.Condition(), list[Tasks]()
        self._helpers: list[threading.Thread] = []

    def idle(self) -> int:
        return max(0, self.size - self._busy)

    def lend(self, work: Callable[[], Result]) -> Result:
        """Run the work on this thread's share of torch's threads."""
        with torch_threads():
            return work()

    def map(self, function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        if self.size == 1:
            return list(map(function, items))
        carried = as_this_thread(len(items))
        tasks = Tasks(lambda index: carried(lambda: function(items[index])), [None] * len(items))
        with self._changed:
            self._posted.append(tasks)
            for _ in range(min(self.size - 1 - len(self._helpers), len(items) - 1)):
                self._helpers.append(threading.Thread(target=self._help, name="torchsep", daemon=True))
                self._helpers[-1].start()
            self._changed.notify_all()
            try:
                while tasks.open or tasks.running:
                    if later := next(
                        (posted for posted in self._posted[self._posted.index(tasks) :] if posted.open), None
                    ):
                        self._take(later)
                    else:
                        with self.counting(-1):
                            self._changed.wait()
            finally:
                self._posted.remove(tasks)
        if tasks.errors:
            raise tasks.errors[min(tasks.errors)]
        return tasks.results

    @contextmanager
    def counting(self, change: int) -> Iterator[None]:
        """Within this, one more or one fewer thread works."""
        self._count(change)
        try:
            yield
        finally:
            self._count(-change)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.join()

    def _count(self, change: int) -> None:
        with self._changed:
            self._busy += change
            if change < 0 and any(tasks.open for tasks in self._posted):
                self._changed.notify_all()

    def _help(self) -> None:
        _set_torch_threads(1)
        with self._changed:
            while not self._closed:
                if self.idle() and (tasks := next((posted for posted in self._posted if posted.open), None)):
                    with self.counting(1):
                        self._take(tasks)
                else:
                    self._changed.wait()

    def _take(self, tasks: Tasks) -> None:
        """Run the next task. The lock is held before and after."""
        index, tasks.started, tasks.running = tasks.started, tasks.started + 1, tasks.running + 1
        self._changed.release()
        try:
            tasks.results[index] = tasks.run(index)
        except BaseException as error:
            tasks.errors[index] = error
        finally:
            self._changed.acquire()
            tasks.running -= 1
            if not (tasks.open or tasks.running):
                self._changed.notify_all()


@contextmanager
def worker_threads(device: torch.device) -> Iterator[None]:
    """On a CPU, give as many threads as torch has, and the container allows, to `spread` and the fused kernels."""
    if device.type != "cpu" or workers.get():
        yield
        return
    with _lock:
        _callers.append(threads := torch.get_num_threads())
        torch.set_num_threads(1)
    pool = Pool(min(threads, allowed_cores()))
    token = workers.set(pool)
    try:
        yield
    finally:
        workers.reset(token)
        pool.close()
        end_native_threads()
        with _lock:
            # A thread that started meanwhile took our 1 for its setting, so the last to leave restores the first's.
            torch.set_num_threads(threads if len(_callers) > 1 else _callers[0])
            _callers.pop()


@contextmanager
def torch_threads(wanted: bool = True) -> Iterator[None]:
    """Within `worker_threads`, turn this thread's share of torch's back on, for work that does not divide itself."""
    pool = workers.get()
    if not wanted or not isinstance(pool, Pool) or (share := pool.size // _sharing.get()) <= 1:
        yield
        return
    torch.set_num_threads(share)
    token = workers.set(None)
    try:
        yield
    finally:
        workers.reset(token)
        torch.set_num_threads(1)


def in_order(
    tasks: Iterable[Callable[[], Result]], parallel: bool, stop: Callable[[], None]
) -> Generator[Result, None, None]:
    """The tasks' results. In `parallel`, WORKERS run at once; a task must end soon after `stop` is called."""
    pool = workers.get()
    if not parallel or not isinstance(pool, Pool) or min(WORKERS, pool.size) == 1:
        yield from (task() for task in tasks)
        return
    pending, carried = deque[Future[Result]](), as_this_thread(WORKERS)
    executor = ThreadPoolExecutor(WORKERS, "torchsep", _set_torch_threads, (1,))

    def work(number: int, task: Callable[[], Result]) -> Result:
        with pool.counting(1):
            result = carried(task)
            trim_heap(due=number % TRIM_EVERY == 0)
        return result

    trim_heap()  # the workers get heaps of their own, so they cannot reuse what earlier work freed
    try:
        with pool.counting(-1):  # reading and writing are a small part
            for number, task in enumerate(tasks, 1):
                pending.append(executor.submit(work, number, task))
                if len(pending) > WORKERS:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    except BaseException:
        stop()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


def ahead(function: Callable[[Item], Result], items: Iterable[Item], most: int = 0) -> Generator[Result, None, None]:
    """The function of each item, in order. Other threads work on the `most` next ones, by default one for each core."""
    most, pending = most or min(allowed_cores(), MOST_READERS), deque[Future[Result]]()
    executor = ThreadPoolExecutor(most, "torchsep")
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            if len(pending) > most:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        executor.shutdown(cancel_futures=True)


def as_this_thread(among: int = 1) -> Callable[[Callable[[], Result]], Result]:
    """A function that runs one of `among` tasks in any thread, with this one's context and autograd modes."""
    context, inference, grad = contextvars.copy_context(), torch.is_inference_mode_enabled(), torch.is_grad_enabled()
    context.run(_sharing.set, _sharing.get() * among)

    def run(task: Callable[[], Result]) -> Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return context.copy().run(task)

    return run


def end_native_threads() -> None:
    """Those that the C++ kernels and GNU OpenMP keep for their next call.

    A forked child lacks OpenMP's, and would wait for them for ever.
    """
    if kernels := sys.modules.get("torchsep.kernels.fused._native"):
        kernels.end_threads()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "GOMP_parallel"):
        with suppress(AttributeError):  # before GCC 9
            library.omp_pause_resource_all(OMP_PAUSE_SOFT)


def trim_heap(due: bool = True) -> None:
    """Hand back to the system what glibc keeps of the memory that was freed.

    Its heaps fragment under tensors of many sizes, so the peak would creep up though no more is in use.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        import resource

        if due or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > LARGE_BYTES:
            trim(0)


def _set_torch_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first call applies the global setting, which would undo ours
    torch.set_num_threads(count)
