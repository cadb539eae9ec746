"""Compiles bpf/vpm.c with BCC. This is the only module that knows BCC.

The compiler runs in a child process, as this file, because LLVM takes more memory than the whole
agent and never gives it back. It needs no rights and no kernel headers.
"""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

SOURCES = Path(__file__).parent.parent / "bpf"
DATAPATH = SOURCES / "vpm.c"

_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"
_NO_BCC_STATUS = 3
_TIMEOUT_S = 300

# BCC's own prelude includes these from a kernel tree. The programs use none of it.
_STUB_HEADERS = {
    "kernel/include/linux/kconfig.h": """
        #include <linux/types.h>
        typedef __u8 u8; typedef __u16 u16; typedef __u32 u32; typedef __u64 u64;
        typedef __s8 s8; typedef __s16 s16; typedef __s32 s32; typedef __s64 s64;
        typedef unsigned long size_t; typedef unsigned long uintptr_t;
        #define CONFIG_BPF_SYSCALL 1
    """,
    "kernel/include/linux/log2.h": "",
    "kernel/include/asm/page.h": "#define PAGE_SIZE 4096\n",
    "extra/uapi/linux/bpf.h": "",
    "extra/uapi/linux/ptrace.h": "",
    "extra/uapi/linux/if_ether.h": "#include <linux/if_ether.h>\n",
    "extra/uapi/linux/if_packet.h": "#include <linux/if_packet.h>\n",
}


@cache
def compiled(source: Path) -> dict[str, bytes]:
    """Each program's instructions, with the symbols of bpf/symbols.h still to be filled in."""
    from vpm.protocol.errors import InputError

    try:
        child = subprocess.run(
            [sys.executable, "-P", __file__, source],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            start_new_session=True,
        )
    except PermissionError as error:
        raise InputError(
            f"cannot run BCC ({error}); install VPM and its Python where this user may read them"
        ) from error
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot run BCC ({error}); free some memory and try again") from error
    if child.returncode == _NO_BCC_STATUS:
        raise InputError(
            f"cannot load BCC ({child.stdout.strip()}); run `apt install python3-bpfcc`"
            " (PyPI's bcc is an unrelated package)"
        )
    if child.returncode:
        lines = child.stderr.strip().splitlines() or [f"exit status {child.returncode}"]
        cause = next((line for line in lines if "error:" in line), lines[-1])
        raise InputError(
            f"BCC cannot compile the kernel programs ({cause}); check that linux-libc-dev is"
            " installed and that the temporary directory is writable"
        )
    return {name: bytes.fromhex(code) for name, code in json.loads(child.stdout).items()}


def _compile_here(source: Path) -> int:
    sys.path.append(_DEBIAN_PACKAGES)
    try:
        from bcc import BPF
    except (ImportError, OSError) as error:
        print(" ".join(str(error).split()))
        return _NO_BCC_STATUS

    machine = platform.machine()
    with tempfile.TemporaryDirectory(prefix="vpm-") as stubs:
        for name, text in _STUB_HEADERS.items():
            Path(stubs, name).parent.mkdir(parents=True, exist_ok=True)
            Path(stubs, name).write_text(text)
        os.environ["BCC_KERNEL_SOURCE"] = f"{stubs}/kernel"
        includes = (SOURCES, f"{stubs}/extra", f"/usr/include/{machine}-linux-gnu", "/usr/include")
        flags = ["-DVPM_KERNEL", *(f"-I{folder}" for folder in includes)]
        if machine == "x86_64":
            flags.append("-DVPM_ORDERED_STORES")
        module = BPF(text=source.read_bytes(), cflags=flags)
    names = re.findall(r"^int (vpm_\w+)\(", source.read_text(), re.MULTILINE)
    json.dump({name: module.dump_func(name.encode()).hex() for name in names}, sys.stdout)
    return 0


if __name__ == "__main__":
    sys.exit(_compile_here(Path(sys.argv[1])))
