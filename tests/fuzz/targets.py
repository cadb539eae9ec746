"""Builds and runs the libFuzzer targets. As a program, it is `./dev fuzz`."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from fuzz import seeds

HERE = Path(__file__).parent
CHECKOUT = HERE.parents[1]
NATIVE = CHECKOUT / "agent" / "native"


class Target(NamedTuple):
    seeds: Callable[[], Iterable[bytes]]
    longest_input: int
    # Under agent/native/, beside what tests/fuzz/NAME.c includes.
    sources: str | None = None
    flags: tuple[str, ...] = ()


TARGETS = {
    "merkle": Target(seeds.proofs, 1024),
    "leaves": Target(seeds.leaves, 4096),
    "packing": Target(seeds.packed, 2048),
    "captures": Target(seeds.captures, 4096, "reader/*.c", ("-Wl,--wrap=add_frame",)),
}


def build(name, folder, native=NATIVE):
    """Leaves the program in `folder`, and its seeds in `folder`/corpus."""
    target, corpus = TARGETS[name], folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed{number}").write_bytes(seed)
    command = [
        *("clang", "-g", "-O1", "-std=gnu11", "-fno-strict-aliasing"),
        *("-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"),
        *(f"-I{native}", f"-I{CHECKOUT / 'bpf'}", "-o", folder / name, HERE / f"{name}.c"),
        *(sorted(native.glob(target.sources)) if target.sources else ()),
        *target.flags,
    ]
    subprocess.run(command, check=True)


def fuzz(name, folder, *flags, **options):
    """An input that fails is left in `folder`."""
    command = [
        # Clang 14's sanitizers crash at random where addresses have 32 random bits.
        *("setarch", "--addr-no-randomize", folder / name, folder / "corpus"),
        *(f"-max_len={TARGETS[name].longest_input}", "-timeout=60", "-print_final_stats=1"),
        *(f"-artifact_prefix={folder}/", *flags),
    ]
    return subprocess.run(
        command, env=os.environ | {"UBSAN_OPTIONS": "print_stacktrace=1"}, **options
    )


def main():
    parser = argparse.ArgumentParser(prog="./dev fuzz")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=600, help="for each target (600)")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets).difference(TARGETS):
        parser.error(f"no target is called {min(unknown)}; choose from {', '.join(TARGETS)}")
    if arguments.seconds < 1:
        parser.error("--seconds must be 1 or more")
    for name in arguments.targets or TARGETS:
        folder = CHECKOUT / "build" / "fuzz" / name
        print(f"== {name}", flush=True)
        build(name, folder)
        if fuzz(name, folder, f"-max_total_time={arguments.seconds}").returncode:
            sys.exit(f"{name} failed; to see it again, run {folder / name} on the file named above")
        print(f"== {name} passed", flush=True)


if __name__ == "__main__":
    main()
