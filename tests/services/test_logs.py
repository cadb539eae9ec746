import io
import logging
from contextlib import redirect_stderr

from vpm.services import logs


def test_logs_follow_standard_error_when_it_is_replaced(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    with io.StringIO() as earlier, redirect_stderr(earlier):
        logs.configure()
    logging.getLogger("vpm.test").warning("still heard")
    [line] = capsys.readouterr().err.splitlines()
    assert line.endswith(" warning: still heard")
