"""What every command shares: one-line errors, exit statuses and progress bars."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from vpm.protocol.errors import InputError
from vpm.text import printable

BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


class _Version(argparse.Action):
    """Looks the version up only when asked, since that takes a tenth of a command's start-up."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version

        print(parser.prog, version("vpm"))
        parser.exit()


class Parser(argparse.ArgumentParser):
    """Keeps the line breaks of `epilog`, for examples, and reports a bad flag in one line."""

    def __init__(self, **options: Any) -> None:
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        super().__init__(allow_abbrev=False, **options)

    def add_version(self) -> None:
        self.add_argument(
            "--version",
            action=_Version,
            nargs=0,
            default=argparse.SUPPRESS,
            help="show program's version number and exit",
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def guarded(program: str, job: Callable[[], int]) -> int:
    """Runs a command, and turns what users can cause into one line and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A peer's name may hold letters that this terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = job()
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except InputError as error:
        print(f"{program}: {printable(' '.join(str(error).splitlines()))}", file=sys.stderr)
        return BAD_INPUT
    except OSError as error:
        where = f"{printable(error.filename)}: " if error.filename else ""
        cause = error.strerror or error
        print(f"{program}: {where}{cause}; check the path, rights and free space", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return status


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Draws only if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=1)
        yield lambda share: bar.update(task, completed=share)
