"""Keep BLAS to one thread: more would fight ours, and make draws depend on the number of cores.

The limit is the whole process's under OpenBLAS with its own threads, and each thread's own under
MKL or OpenMP. So every thread that works sets it, within a limit that is held for all of them.
Apple's Accelerate has no such setting.
"""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache

from threadpoolctl import ThreadpoolController

logger = logging.getLogger("pymc_rivals")


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Find the BLAS libraries. That takes milliseconds, so it is redone only after an import."""
    return ThreadpoolController().select(user_api="blas")


class _ProcessLimit(AbstractContextManager[None]):
    """A BLAS limit that lasts from when the first thread enters until the last one leaves.

    Those may be different threads, and threadpoolctl lets only the thread that set a limit lift
    it. So a thread that does nothing else holds it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._start_holding()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._release.set()
                self._holder.join()

    def _start_holding(self) -> None:
        libraries = _libraries(len(sys.modules))
        is_set, release = threading.Event(), threading.Event()

        def hold() -> None:
            try:
                with libraries.limit(limits=1):
                    is_set.set()
                    release.wait()
            finally:
                is_set.set()

        self._release = release
        self._holder = threading.Thread(target=hold, name="pymc-rivals-blas", daemon=True)
        try:
            self._holder.start()
            is_set.wait()
        except BaseException:  # such as Ctrl-C
            release.set()
            raise


class _ThisThread(threading.local):
    is_limited = False


_process_limit, _this_thread = _ProcessLimit(), _ThisThread()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread for the calling thread. Nested calls cost next to nothing."""
    if _this_thread.is_limited:
        yield
        return
    libraries = _libraries(len(sys.modules))
    with _process_limit, libraries.limit(limits=1):
        if any((library.num_threads or 1) > 1 for library in libraries.lib_controllers):
            _warn_once()
        try:
            _this_thread.is_limited = True
            yield
        finally:
            _this_thread.is_limited = False


@cache
def _warn_once() -> None:
    logger.warning(
        "BLAS cannot be held to one thread, as happens while another thread has set its limit "
        "through threadpoolctl. Models with large matrices may be slower, and give other draws "
        "for the same seed. Lift that limit, or call pymc-rivals from the thread that set it."
    )
