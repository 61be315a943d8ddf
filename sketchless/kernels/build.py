"""Compiling loops.c: for this machine on first use, and for Lambda's with Zig, which needs no Docker."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

SOURCE = Path(__file__).with_name("loops.c")
FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fPIC", "-shared")
PROCESSORS = {"x86_64": "x86_64", "amd64": "x86_64", "arm64": "aarch64", "aarch64": "aarch64"}
GLIBC = "2.26"  # of the oldest Lambda runtime
SECONDS = 300  # Zig's first build also makes its C library


class CannotCompile(Exception):
    pass


def cache_folder() -> Path:
    """For all that is built. It is outside the package, which may be installed where it cannot be written."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sketchless")


def file_name(processor: str, system: str = sys.platform) -> str:
    """It names the source too, so that a library from another version is never loaded."""
    digest = hashlib.sha256(SOURCE.read_bytes() + repr(FLAGS).encode()).hexdigest()[:12]
    return f"loops-{system}-{processor}-{digest}.so"


def zig() -> list[str] | None:
    return [sys.executable, "-m", "ziglang", "cc"] if find_spec("ziglang") else None


def cross_compile(compiler: list[str], processor: str, library: Path) -> Path:
    """For Linux on "x86_64" or "aarch64", with Zig."""
    target = ["-target", f"{processor}-linux-gnu.{GLIBC}", "-s"]
    return compile_with([*compiler, *target], library)


def for_this_machine() -> Path:
    """The library that was deployed with the package, or else the one in the user's cache."""
    processor = PROCESSORS.get(platform.machine().lower())
    if processor is None or os.name != "posix":
        raise CannotCompile(f"they are not written for {platform.system()} on {platform.machine()}")
    if (deployed := SOURCE.with_name(file_name(processor))).exists():
        return deployed
    cached = cache_folder() / deployed.name
    if cached.exists():
        return cached
    failure = CannotCompile("there is no C compiler; `pip install ziglang` gives one")
    for compiler in (shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"], zig()):
        if compiler and shutil.which(compiler[0]):
            try:
                return compile_with(compiler, cached)
            except CannotCompile as error:
                failure = error
    raise failure


def compile_with(compiler: list[str], library: Path) -> Path:
    """The file appears whole or not at all, as other processes may be waiting to load it."""
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            built = Path(scratch, library.name)
            command = [*compiler, *FLAGS, str(SOURCE), "-o", str(built), "-lm"]
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=SECONDS
            )
            if done.returncode:
                said = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr)
                raise CannotCompile(f"{shlex.join(compiler)} failed: {said.strip()[:200]}")
            os.replace(built, library)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CannotCompile(f"{library} cannot be made: {error}") from error
    return library
