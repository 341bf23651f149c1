"""One process that runs spec2nii for file after file, and ends when it has been idle for a while.

spec2nii prints, reads `sys.argv` and can run out of memory, so it is kept out of the user's own process.
"""

import atexit
import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

LONGEST_SECONDS = 1800
_IDLE_SECONDS = 30


class _Converter:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """A forked child must not talk to its parent's process."""
        self.lock = threading.RLock()
        self.process: subprocess.Popen[str] | None = None
        self.idle: threading.Timer | None = None

    def close(self) -> None:
        with self.lock:
            process, self.process = self.process, None
            if process is not None:
                process.kill()
                with suppress(OSError):
                    process.communicate()

    def _started(self) -> subprocess.Popen[str]:
        if self.process is None or self.process.poll() is not None:
            self.close()
            script = Path(__file__).with_name("spec2nii_worker.py")
            pipe = subprocess.PIPE
            self.process = subprocess.Popen(
                [sys.executable, "-P", str(script)], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
            )
        return self.process

    def ask(self, request: dict[str, Any]) -> dict[str, Any]:
        with self.lock:
            if self.idle is not None:
                self.idle.cancel()
            process, line = self._started(), ""
            assert process.stdin is not None and process.stdout is not None
            deadline = _timer(LONGEST_SECONDS, process.kill)
            try:
                with suppress(OSError):
                    print(json.dumps(request), file=process.stdin, flush=True)
                    line = process.stdout.readline()
            finally:
                deadline.cancel()
                if not line:  # also after Ctrl-C, or its late answer would be taken for the next
                    self.close()
            self.idle = _timer(_IDLE_SECONDS, self.close)
        return json.loads(line) if line else {"error": f"it crashed, or took more than {LONGEST_SECONDS} s"}


def _timer(seconds: float, action: Any) -> threading.Timer:
    timer = threading.Timer(seconds, action)
    timer.daemon = True
    timer.start()
    return timer


_converter = _Converter()
atexit.register(_converter.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_converter.forget)


def convert(command: list[str], files: list[Path], folder: Path, *, is_dicom: bool) -> dict[str, Any]:
    """Write scan*.nii.gz into `folder`. The answer holds an "error", or any facts that those files lack."""
    names = [str(file.absolute()) for file in files]
    return _converter.ask({"command": command, "files": names, "folder": str(folder), "is_dicom": is_dicom})
