"""The wheel and the Debian package, built here. clean-root.sh installs them in fresh roots."""

import os
import re
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CHECKOUT = Path(__file__).parents[2]
DEPLOY = CHECKOUT / "deploy"
OURS = os.environ | {"PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from just the files that an image is built from."""
    return Path(run(DEPLOY / "wheel.sh", tmp_path_factory.mktemp("wheel"), env=OURS).strip())


@pytest.fixture(scope="module")
def installed(wheel):
    site = wheel.with_name("site")
    run(sys.executable, "-m", "pip", "--quiet", "install", "--no-deps", "--target", site, wheel)
    return site


def test_the_wheel_is_for_any_python_and_auditwheel_agrees_with_its_tag(wheel, installed):
    python, abi, platform = wheel.stem.split("-")[2:]
    assert (python, abi) == ("py3", "none")
    audit = " ".join(run(sys.executable, "-m", "auditwheel", "show", wheel).split())
    assert platform.startswith("manylinux_2_")
    assert f'consistent with the following platform tag: "{platform}"' in audit
    listing = run("readelf", "--wide", "--dynamic", "--dyn-syms", *installed.glob("vpm/*.so"))
    assert " UND memcpy" in listing
    assert re.findall(r" UND _?Py\w+|RUNPATH|RPATH", listing) == []


def test_every_library_that_the_package_holds_is_pinned_to_a_version_that_fits():
    pins = dict(re.findall(r"(?m)^(\S+)==(\S+)", (CHECKOUT / "constraints.txt").read_text()))
    waiting, seen = ["vpm"], set()
    while waiting:
        for needed in map(Requirement, requires(waiting.pop()) or ()):
            if not needed.marker or needed.marker.evaluate({"extra": ""}):
                name = canonicalize_name(needed.name)
                assert pins[name] in needed.specifier
                waiting += {name} - seen
                seen.add(name)
    assert {"numpy", "yarl"} <= seen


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


def test_the_installed_command_writes_out_the_files_of_deploy(installed, tmp_path):
    command = (installed / "bin/vpm", "deploy-files", tmp_path)
    environment = {"PYTHONPATH": str(installed)}
    written = [Path(line) for line in run(*command, env=environment).splitlines()]
    wanted = [DEPLOY / "agent.toml"]
    wanted += [f for name in ("grafana", "prometheus", "systemd") for f in DEPLOY.glob(f"{name}/*")]
    assert {path.relative_to(tmp_path): path.read_text() for path in written} == {
        path.relative_to(DEPLOY): path.read_text().replace("/opt/vpm/bin", f"{installed}/bin")
        for path in wanted
    }


@pytest.mark.kernel
def test_the_package_keeps_stores_and_settings_through_an_upgrade_and_a_purge(wheel, tmp_path):
    """On an overlay of this machine. It is built without its libraries, which take long."""
    builder = {"DEBFULLNAME": "", "DEBEMAIL": "R&D / Ops <noc@example.net>"}
    package = run(DEPLOY / "debian/build.sh", wheel, "--no-deps", env=OURS | builder).strip()
    assert run("dpkg-deb", "--field", package, "Maintainer").strip() == builder["DEBEMAIL"]
    job = Path(__file__).with_name("package-life.sh")
    output = run("unshare", "--mount", "--net", "bash", job, package, tmp_path, env=OURS)
    assert "kept the receipts, keys, ledger and evidence in /var/lib/vpm" in output
    assert output.endswith("passed\n")
