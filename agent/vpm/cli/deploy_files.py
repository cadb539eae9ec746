"""vpm deploy-files: the units, rules and dashboard that belong to this installation."""

import argparse
import re
import sys
from pathlib import Path

from vpm.protocol.errors import InputError
from vpm.text import printable

_SOURCE = Path(__file__).parent.parent / "deploy"
_USUAL_PROGRAMS = "/opt/vpm/bin"
# The units set ProtectHome and PrivateTmp.
_HIDDEN_FROM_SERVICES = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where to write them; made if it is missing")
    add(
        "--programs",
        type=Path,
        metavar="DIR",
        help="where the units find vpm and vpm-agent (beside this command)",
    )
    add("--force", action="store_true", help="replace files that differ")
    parser.epilog = "It installs and starts nothing.\n\nexample:\n  vpm deploy-files vpm-files"


def _programs(given: Path | None) -> Path:
    folder = (given or Path(sys.argv[0]).parent).absolute()
    if not given and not (folder / "vpm-agent").exists():
        raise InputError("cannot tell where vpm-agent is installed; name its folder as --programs")
    if not re.fullmatch(r"[\w/.+-]+", str(folder)):
        raise InputError(
            f"a unit cannot name {folder} as it stands; give --programs a folder whose name has"
            " only letters, digits and . _ + -"
        )
    return folder


def _contents(programs: Path) -> dict[Path, bytes]:
    files = [path for path in (*_SOURCE.glob("*"), *_SOURCE.glob("*/*")) if path.is_file()]
    return {
        path.relative_to(_SOURCE): path.read_bytes().replace(
            _USUAL_PROGRAMS.encode(), bytes(programs)
        )
        for path in sorted(files)
    }


def run(arguments: argparse.Namespace) -> int:
    programs = _programs(arguments.programs)
    files = {arguments.folder / name: data for name, data in _contents(programs).items()}
    for path, data in files.items():
        if not arguments.force and path.exists() and path.read_bytes() != data:
            raise InputError(
                f"{path} exists and differs, so nothing was written; choose another folder, or"
                " give --force"
            )
    for path, data in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        print(printable(str(path)))
    if any((programs / "vpm").resolve().is_relative_to(each) for each in _HIDDEN_FROM_SERVICES):
        print(
            f"vpm: the units hide home and temporary folders, so they cannot run {programs}/vpm;"
            " install VPM in /opt/vpm",
            file=sys.stderr,
        )
    return 0
