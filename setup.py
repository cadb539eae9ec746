"""Builds each folder of agent/native/ into one library, which vpm loads through ctypes."""

import re
import subprocess
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

OLDEST_GLIBC_MINOR = 17


class BuildPlainLibraries(build_ext):
    """The libraries use no Python API, so they carry no interpreter's tag or search path."""

    def get_ext_filename(self, fullname):
        return fullname.replace(".", "/") + ".so"

    def build_extensions(self):
        linker = self.compiler.linker_so
        self.compiler.linker_so = [word for word in linker if not word.startswith("-Wl,-rpath")]
        super().build_extensions()


def glibc_minor(libraries):
    """Of the oldest glibc 2 that can load them all, or None if they need anything but glibc."""
    listing = subprocess.check_output(
        ["readelf", "--wide", "--dynamic", "--version-info", *libraries], text=True
    )
    needed = set(re.findall(r"\(NEEDED\).*\[(.+)\]", listing))
    versions = [re.match(r"2\.(\d+)", each) for each in re.findall(r"GLIBC_(\S+)", listing)]
    if not versions or not all(versions) or needed - {"libc.so.6", "libm.so.6"}:
        return None
    return max(OLDEST_GLIBC_MINOR, *(int(each[1]) for each in versions))


class WheelForAnyPython(bdist_wheel):
    """Its platform is read from the libraries as they were built, so the tag cannot be stale."""

    def get_tag(self):
        platform = super().get_tag()[2]
        # An editable install asks for its tag before anything is built.
        libraries = sorted(Path(self.bdist_dir).glob("vpm/*.so"))
        if libraries and platform.startswith("linux_") and (minor := glibc_minor(libraries)):
            platform = platform.replace("linux", f"manylinux_2_{minor}")
        return "py3", "none", platform


setup(
    cmdclass={"build_ext": BuildPlainLibraries, "bdist_wheel": WheelForAnyPython},
    ext_modules=[
        Extension(
            f"vpm.lib{folder.name}",
            sources=sorted(map(str, folder.glob("*.c"))),
            depends=sorted(map(str, [*folder.parent.glob("*/*.[ch]"), *Path("bpf").glob("*.h")])),
            include_dirs=["bpf"],
            libraries=["m"],
            extra_compile_args=["-O3", "-std=gnu11", "-Wall", "-fno-strict-aliasing"],
        )
        for folder in sorted(Path("agent/native").iterdir())
        if any(folder.glob("*.c"))
    ],
)
