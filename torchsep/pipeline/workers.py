"""Running independent stretches of audio side by side."""

import contextvars
import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from torchsep.plan import Plan

Result = TypeVar("Result")

# Two stretches keep two cores busier than one does. More would multiply the memory.
WORKERS = 2
_worker = threading.local()


def in_order(
    tasks: Iterable[Callable[[], Result]], plan: Plan, stopped: threading.Event
) -> Generator[Result, None, None]:
    """The tasks' results. On a CPU, WORKERS share torch's threads; a task must end soon after `stopped` is set."""
    threads = torch.get_num_threads()
    workers = min(WORKERS, threads)
    if workers == 1 or plan.device.type != "cpu" or plan.run.compile is True or hasattr(_worker, "busy"):
        yield from map(apart, tasks)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_take_threads, initargs=(threads // workers,))
    try:
        for task in tasks:
            pending.append(pool.submit(_tidily, task))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        stopped.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def apart(task: Callable[[], Result]) -> Result:
    """Run a task as another thread would: outside `shared_layers`, which holds for one stretch of audio only."""
    return contextvars.Context().run(task)


def _tidily(task: Callable[[], Result]) -> Result:
    """Afterwards, hand back to the system what glibc keeps of the memory that the task freed.

    Its heaps fragment under tensors of many sizes, so the peak would creep up though no more is in use.
    """
    result = task()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    return result


def _take_threads(count: int) -> None:
    _worker.busy = True
    torch.get_num_threads()  # a thread's first call applies the global setting, which would undo ours
    torch.set_num_threads(count)
