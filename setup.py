"""Builds each folder of agent/native/ into one library, which vpm loads through ctypes."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildPlainLibraries(build_ext):
    """The libraries use no Python API, so their names carry no interpreter tag."""

    def get_ext_filename(self, fullname):
        return fullname.replace(".", "/") + ".so"


setup(
    cmdclass={"build_ext": BuildPlainLibraries},
    ext_modules=[
        Extension(
            f"vpm.lib{folder.name}",
            sources=sorted(map(str, folder.glob("*.c"))),
            depends=sorted(map(str, [*folder.parent.glob("*/*.[ch]"), *Path("bpf").glob("*.h")])),
            include_dirs=["bpf"],
            extra_compile_args=["-O3", "-std=gnu11", "-Wall", "-fno-strict-aliasing"],
        )
        for folder in sorted(Path("agent/native").iterdir())
        if any(folder.glob("*.c"))
    ],
)
