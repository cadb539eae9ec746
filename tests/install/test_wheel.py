"""A wheel, built here and installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Built from just the files that an image is built from."""
    folder = tmp_path_factory.mktemp("wheel")
    (source := folder / "source").mkdir()
    leftovers = shutil.ignore_patterns("__pycache__", "*.so", "*.egg-info")
    for line in (CHECKOUT / ".dockerignore").read_text().splitlines():
        if line.startswith("!") and (path := CHECKOUT / line[1:]).is_dir():
            shutil.copytree(path, source / path.name, symlinks=True, ignore=leftovers)
        elif line.startswith("!"):
            shutil.copy(path, source)
    pip = (sys.executable, "-m", "pip", "--quiet")
    run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, source)
    shutil.rmtree(source)
    run(*pip, "install", "--no-deps", "--target", folder / "site", *folder.glob("*.whl"))
    return folder / "site"


def test_the_wheel_holds_every_file_that_runs(installed):
    package = CHECKOUT / "agent" / "vpm"
    wanted = {
        Path(folder, name).relative_to(package)
        for folder, _, names in os.walk(package, followlinks=True)
        for name in names
        if not name.endswith((".pyc", ".so"))
    }
    wanted |= {
        Path(f"lib{source.parent.name}.so") for source in CHECKOUT.glob("agent/native/*/*.c")
    }
    assert Path("capture/bpf/vpm.c") in wanted
    assert {path for path in wanted if not (installed / "vpm" / path).is_file()} == set()
    assert list(installed.glob("vpm-*.dist-info/licenses/LICENSE"))


@pytest.mark.kernel
def test_the_installed_agent_measures_and_its_stores_make_a_report(installed, tmp_path):
    prefix = ("env", f"PYTHONPATH={installed}", f"PATH={installed / 'bin'}")
    where = run(*prefix, sys.executable, "-c", "import vpm; print(vpm.__file__)", cwd=tmp_path)
    assert where.startswith(str(installed))
    output = run(Path(__file__).with_name("live-check.sh"), tmp_path, *prefix, cwd=tmp_path)
    assert "HOP 2 counted 500 of 500 packets" in output
    assert "link D1-D2" in (tmp_path / "report.html").read_text()
