"""A pytest plugin for guests. BCC takes minutes in an emulator, and what it makes does not depend
on the kernel, so guest.sh runs it on the host."""

import subprocess
from pathlib import Path
from unittest import mock

from vpm.capture.kernel.compiler import DATAPATH, compiled


def pytest_sessionstart():
    printed = (Path(__file__).parents[2] / "build/programs.json").read_text()
    with mock.patch("subprocess.run", return_value=subprocess.CompletedProcess([], 0, printed)):
        compiled(DATAPATH)


def pytest_runtest_logreport(report):
    """A run takes long, so a failure is shown at once."""
    if report.failed:
        print(f"\n{report.longreprtext}", flush=True)
