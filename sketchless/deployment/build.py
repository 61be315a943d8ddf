"""Zip files for Lambda, made from wheels for this interpreter's Python version. It takes no Docker."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from sketchless.base.errors import RunError
from sketchless.kernels import build as kernels

HERE = Path(__file__).parent
PACKAGE = HERE.parent

PROCESSORS = {"x86_64": "x86_64", "arm64": "aarch64"}  # Lambda's name, and the wheels'
MACHINE = "arm64" if platform.machine() in ("aarch64", "arm64") else "x86_64"
LAYERS = {"worker": ("common", "scipy"), "ingest": ("common", "arrow"), "coordinator": ("common", "scipy")}
ZIG = "ziglang==0.17.1"
LIMIT = 250 * 2**20  # a function's code and layers, unzipped
SERVICES = ("s3", "lambda", "cloudformation", "sts", "ecr")  # Lithops makes clients of the last two
UNUSED = ("bin", "**/tests", "**/*.pyi", "numpy/_core/include", "pyarrow/include", "pyarrow/*flight*")


class BuildError(RunError):
    pass


def build(architecture: str) -> dict[str, Path]:
    """The layers and "code", by name. Each file is named for its inputs, and built only when they change."""
    folder = kernels.cache_folder() / "lambda"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BuildError(f"Cannot make {folder} ({error.strerror}). Set XDG_CACHE_HOME.") from error
    with ThreadPoolExecutor() as pool:
        jobs = {name: pool.submit(layer, name, architecture, folder) for name in ("common", "scipy", "arrow")}
        built = {"code": code(folder, architecture)} | {name: job.result() for name, job in jobs.items()}
    check_sizes(built)
    return built


def function_sizes(built: dict[str, Path]) -> dict[str, int]:
    def unzipped(name: str) -> int:
        with zipfile.ZipFile(built[name]) as archive:
            return sum(member.file_size for member in archive.infolist())

    return {role: sum(map(unzipped, ("code", *layers))) for role, layers in LAYERS.items()}


def check_sizes(built: dict[str, Path]) -> None:
    for role, size in function_sizes(built).items():
        if size > LIMIT:
            raise BuildError(
                f"The {role} function is {size / 2**20:.0f} MiB unzipped, and Lambda allows "
                f"{LIMIT // 2**20}. Take packages out of {HERE / 'requirements'}."
            )


def layer(name: str, architecture: str, folder: Path) -> Path:
    requirements = HERE / "requirements" / f"{name}.txt"

    def fill(root: Path) -> None:
        install(requirements, architecture, root / "python")
        prune(root / "python")

    return cached(folder, f"{name}-{architecture}", {name: requirements.read_bytes()}, fill)


def code(folder: Path, architecture: str) -> Path:
    sources = [*PACKAGE.rglob("*.py"), kernels.SOURCE]
    files = {f"sketchless/{path.relative_to(PACKAGE).as_posix()}": path.read_bytes() for path in sources}
    library = loops(folder, architecture)
    files[f"sketchless/kernels/{library.name}"] = library.read_bytes()

    def fill(root: Path) -> None:
        for name, content in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)

    return cached(folder, "code", files, fill)


def loops(folder: Path, architecture: str) -> Path:
    """The compiled loops. Zig compiles for either processor, and is fetched as the wheels are if need be."""
    processor = PROCESSORS[architecture]
    library = folder / kernels.file_name(processor, "linux")
    if library.exists():
        return library
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        if (compiler := kernels.zig()) is None:
            pip(["--target", scratch, ZIG], f"{ZIG}, which compiles for Lambda")
            compiler = [str(Path(scratch, "ziglang", "zig")), "cc"]
        try:
            return kernels.cross_compile(compiler, processor, library)
        except kernels.CannotCompile as error:
            raise BuildError(f"The loops cannot be compiled for {architecture}: {error}") from error


def cached(folder: Path, stem: str, inputs: dict[str, bytes], fill: Callable[[Path], None]) -> Path:
    digest = hashlib.sha256(Path(__file__).read_bytes() + repr(sorted(inputs.items())).encode())
    stem += f"-py{sys.version_info.major}{sys.version_info.minor}"
    result = folder / f"{stem}-{digest.hexdigest()[:12]}.zip"
    if result.exists():
        result.touch()  # so that no other build takes it for an old one
    else:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            root, archive = Path(scratch, "root"), Path(scratch, "archive.zip")
            fill(root)
            compile_all(root)
            pack(root, archive)
            os.replace(archive, result)
        for old in folder.glob(f"{stem}-*.zip"):
            with suppress(FileNotFoundError):
                if old.stat().st_mtime < time.time() - 3600:  # one used since may be on its way to S3
                    old.unlink()
    return result


def install(requirements: Path, architecture: str, target: Path) -> None:
    # Amazon Linux 2 up to Python 3.11, and Amazon Linux 2023 after it.
    glibc = 26 if sys.version_info < (3, 12) else 34
    tags = [f"manylinux_2_{minor}" for minor in range(glibc, 16, -1)] + ["manylinux2014", "manylinux2010"]
    arguments = ["--implementation=cp", *(f"--platform={tag}_{PROCESSORS[architecture]}" for tag in tags)]
    arguments += ["--target", str(target), "-r", str(requirements)]
    pip(arguments, f"the {architecture} wheels of {requirements}")


def pip(arguments: list[str], what: str) -> None:
    if find_spec("pip") is None:
        raise BuildError(f"pip fetches the functions' wheels. Install it: {sys.executable} -m ensurepip")
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    command += ["--no-deps", "--no-compile", "--only-binary=:all:"]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    if done.returncode:
        said = "\n".join(line[:300] for line in done.stderr.splitlines()[-4:])
        raise BuildError(f"pip cannot fetch {what}:\n{said}")


def prune(root: Path) -> None:
    unused = [path for pattern in UNUSED for path in root.glob(pattern)]
    if (tests := root / "numpy/_core/tests") in unused:  # numpy.testing, which SciPy loads, imports one file
        unused.remove(tests)
        unused += [path for path in tests.iterdir() if path.name != "_natype.py"]
    unused += [path for path in root.glob("boto*/data/*") if path.is_dir() and path.name not in SERVICES]
    for path in unused:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def compile_all(root: Path) -> None:
    """A function cannot write .pyc files, so without these every cold start would compile again."""
    command = [
        sys.executable,
        "-m",
        "compileall",
        "-q",
        "--invalidation-mode=unchecked-hash",
        "-s",
        str(root),
    ]
    done = subprocess.run([*command, root], capture_output=True, text=True)
    if done.returncode:
        raise BuildError(f"Python cannot compile a file for Lambda:\n{done.stdout}")


def pack(root: Path, archive: Path) -> None:
    with zipfile.ZipFile(archive, "w") as zipped:
        for path in sorted(path for path in root.rglob("*") if path.is_file()):
            member = zipfile.ZipInfo(path.relative_to(root).as_posix())
            member.external_attr = 0o100755 << 16  # Lambda runs as another user, whatever our umask is
            zipped.writestr(member, path.read_bytes(), zipfile.ZIP_DEFLATED, compresslevel=1)
