"""Keep the linear algebra on one thread while a method runs.

The matrices here are small, and NumPy and SciPy each bring a pool of threads. The pools wait on
one another, which on a busy machine can make a recovery ten times slower.
"""

import threading
from contextlib import ContextDecorator
from typing import Any


class _OneThread(ContextDecorator):
    """The limit is global, so the first caller to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._pools: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            self._pools = self._pools or ThreadpoolController()
            if self._users == 0:
                self._limit = self._pools.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_thread = _OneThread()
