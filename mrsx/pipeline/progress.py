"""A progress bar in voxels, with the time left."""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from mrsx.pipeline.workers import Workers

Reporter = Callable[[str, int, int], None]  # a scan's label, the voxels left in it, and all its voxels
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n:,}/{total:,} voxels, {remaining} left"


class Stopped(BaseException):
    """Ends the task of a thread once the run is over."""


class Progress:
    """The size of a scan is known only once it is opened. Until then it counts as the mean of those that are."""

    def __init__(self, scans: int, shown: bool) -> None:
        self._scans, self._ended_scans = scans, 0
        self._sizes: dict[str, int] = {}
        self._left: dict[str, int] = {}
        self._known = self._known_left = 0
        self._lock, self.has_ended = threading.Lock(), False
        self._bar = tqdm(total=scans, disable=not (shown and scans), bar_format="{desc}", smoothing=0.05)
        self._bar.set_description_str(f"Scans 0/{scans}")

    def report(self, label: str, left: int, size: int) -> None:
        if self.has_ended:
            raise Stopped
        with self._lock:
            is_first = label not in self._sizes
            self._known += size - self._sizes.get(label, 0)
            self._known_left += left - self._left.get(label, 0)
            self._sizes[label], self._left[label] = size, left
            unopened = self._scans - len(self._sizes)
            self._bar.total = max(1, self._known + round(unopened * self._known / len(self._sizes)))
            self._bar.bar_format = _FORMAT
            self._bar.set_description_str(f"Scans {self._ended_scans}/{self._scans}", refresh=False)
            step = self._known - self._known_left - self._bar.n
            if is_first and left:  # what an earlier run finished says nothing of the speed
                self._bar.n = self._bar.last_print_n = self._bar.n + step
                self._bar.refresh()
            else:
                self._bar.update(step)

    def end_scan(self, label: str, voxels: int) -> None:
        self._ended_scans += 1
        self.report(label, 0, self._sizes.get(label, voxels))

    def hear(self, event: Any) -> None:
        label, left, size = event[1]
        if not self.has_ended and (label not in self._left or self._left[label]):
            self.report(label, left, size)

    def close(self) -> None:
        self.has_ended = True
        self._bar.close()


@dataclass(frozen=True)
class _ByEvents:
    """Reports from any process of a cluster, through its scheduler."""

    topic: str

    def __call__(self, label: str, left: int, size: int) -> None:
        from distributed import get_worker

        try:
            sender: Any = get_worker()
        except ValueError:
            sender = _clients[self.topic]
        sender.log_event(self.topic, (label, left, size))


_clients: dict[str, Any] = {}  # by topic, in the process that shows the bar


@contextmanager
def showing(scans: int, shown: bool, workers: Workers) -> Iterator[tuple[Progress, Reporter]]:
    """The bar, and what tasks report to it with."""
    progress, topic = Progress(scans, shown), f"mrsx-{uuid.uuid4().hex}"
    try:
        if workers.client is None:
            yield progress, progress.report
        else:
            _clients[topic] = workers.client
            workers.client.subscribe_topic(topic, progress.hear)
            yield progress, _ByEvents(topic)
    finally:
        _clients.pop(topic, None)
        progress.close()
