"""Running independent stretches of audio side by side."""

import ctypes
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

Result = TypeVar("Result")

# Two stretches keep two cores busier than one does. More would multiply the memory.
WORKERS = 2


def in_order(
    tasks: Iterable[Callable[[], Result]], parallel: bool, stop: Callable[[], None]
) -> Generator[Result, None, None]:
    """The tasks' results. In `parallel`, WORKERS share torch's threads; a task must end soon after `stop` is called."""
    threads = torch.get_num_threads()
    workers = min(WORKERS, threads)
    if workers == 1 or not parallel:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_take_threads, initargs=(threads // workers,))
    try:
        for task in tasks:
            pending.append(pool.submit(_then_trim_heap, task))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        stop()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _then_trim_heap(task: Callable[[], Result]) -> Result:
    """Afterwards, hand back to the system what glibc keeps of the memory that the task freed.

    Its heaps fragment under tensors of many sizes, so the peak would creep up though no more is in use.
    """
    result = task()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    return result


def _take_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first call applies the global setting, which would undo ours
    torch.set_num_threads(count)
