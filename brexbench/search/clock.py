"""The clock that a solver keeps."""

import math
import time


class Clock:
    """Wall time since the solver started, against its limit."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = math.inf if limit is None else limit
        self._start = time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        return max(self.limit - self.elapsed(), 0.0)

    def expired(self) -> bool:
        return self.elapsed() >= self.limit
