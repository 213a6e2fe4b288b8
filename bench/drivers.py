"""Programs that stay set up, and measure one slice for each line that they are sent."""

import json
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from processes import BenchError, running

Result = dict[str, float]


class Driver:
    """Runs until `cleanup` is closed. `request` makes a line of a workload and its seconds."""

    def __init__(
        self, cleanup: ExitStack, command: Sequence[object], request: str = "{} {}", **options: Any
    ) -> None:
        self.name, self.request = " ".join(map(str, command)), request
        self.errors = cleanup.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.errors}
        self.process = cleanup.enter_context(running(command, signal.SIGTERM, **pipes, **options))

    def ready(self) -> "Driver":
        """Waits for the line that a program prints when it has set itself up."""
        self.result()
        return self

    def begin(self, workload: str, seconds: float) -> None:
        print(self.request.format(workload, seconds), file=self.process.stdin, flush=True)

    def result(self) -> Result:
        line = self.process.stdout.readline() if self.process.stdout else ""
        if not line:
            self.errors.seek(0)
            raise BenchError(f"`{self.name}` failed: {self.errors.read().strip()}")
        result: Result = json.loads(line)
        return result

    def measure(self, workload: str, seconds: float) -> Result:
        self.begin(workload, seconds)
        return self.result()
