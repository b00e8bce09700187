"""What the benchmarks share: timing, memory, C++ baselines, and choosing cases by name."""

import contextlib
import io
import multiprocessing
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

RELEASE = "5d621b4"
ROOT = Path(__file__).parents[2]


def timed(function: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def run_cpp(source: str, *arguments: object, flags: Sequence[str] = ()) -> list[float]:
    """Compile a baseline for this CPU, run it, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "baseline")
        flags = ["-O3", "-march=native", "-fopenmp", *flags]
        subprocess.run(["g++", *flags, Path(__file__).with_name(source), "-o", program], check=True)
        printed = subprocess.check_output([program, *map(str, arguments)], text=True)
    return [float(word) for word in printed.split()]


def in_own_process(function: Callable[..., T], *arguments: Any) -> T:
    """So that the peak memory and the compilation are the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextlib.contextmanager
def released_package() -> Iterator[Path]:
    """A folder that holds the released `pfp_jax`. It needs git's history."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "pfp_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def run_with(package: Path, script: str, name: str) -> str:
    """What `script --here name` prints, with the `pfp_jax` that is in the folder `package`."""
    environment = os.environ | {"PYTHONPATH": str(package)}
    command = [sys.executable, script, "--here", name]
    return subprocess.check_output(command, env=environment, text=True)


def run_cases(*cases: Callable[[], None]) -> None:
    """Run the cases named on the command line, or all."""
    known = {case.__name__: case for case in cases}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No case named {', '.join(unknown)}. Choose from {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name]()
