"""Builds the compiled modules under AddressSanitizer, then fuzzes each target in turn."""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import atheris

from fuzz.seeds import seeds
from fuzz.targets import TARGETS

ROOT = Path(__file__).parent.parent
WORK = ROOT / "build" / "fuzz"
_SANITIZE = "-fsanitize=address,fuzzer-no-link"
_QUICKER = "malloc_context_size=0:quarantine_size_mb=16"


def build(folder: Path) -> None:
    """A copy of the package, so that the ordinary build stays as it is."""
    shutil.rmtree(folder, ignore_errors=True)
    ignore = shutil.ignore_patterns("*.so", "*.c", "__pycache__")
    for source in ("packages/client/src", "services"):
        shutil.copytree(ROOT / source, folder, ignore=ignore, dirs_exist_ok=True)
    (folder / "nsebus/__init__.py").touch()  # so that it hides the installed package whole
    compiler = {"CC": "clang", "LDSHARED": "clang -shared", "CFLAGS": f"{_SANITIZE} -O1 -g -fwrapv"}
    command = [sys.executable, "-m", "Cython.Build.Cythonize", "-3", "-i", *map(str, folder.rglob("*.pyx"))]
    subprocess.run(command, env=os.environ | compiler, check=True, stdout=subprocess.DEVNULL)


def fuzz(target: str, seconds: int, package: Path) -> bool:
    log = WORK / f"{target}.log"
    environment = {
        "PYTHONPATH": f"{package}{os.pathsep}{ROOT}",
        "LD_PRELOAD": str(Path(atheris.path()) / "asan_with_fuzzer.so"),
        "ASAN_OPTIONS": f"detect_leaks=0:allocator_may_return_null=1:{_QUICKER}",
        "PYTHONMALLOC": "malloc",  # the sanitizer cannot see inside Python's own pools
    }
    limits = [f"-max_total_time={seconds}", "-max_len=6000", "-timeout=60", "-malloc_limit_mb=8192"]
    places = [f"-artifact_prefix={WORK}/finding-{target}-", str(WORK / "corpus" / target)]
    with log.open("w") as output:
        command = [sys.executable, "-m", "fuzz.worker", target, *limits, *places]
        failed = subprocess.run(
            command, env=os.environ | environment, stdout=output, stderr=output
        ).returncode
    last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
    print(f"{target:<20} {f'FOUND SOMETHING: read {log}' if failed else last_line}", flush=True)
    return not failed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"default: {' '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    arguments = parser.parse_args()
    for target, seed in seeds():
        corpus = WORK / "corpus" / target
        corpus.mkdir(parents=True, exist_ok=True)
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    package = WORK / f"package-{os.getpid()}"
    try:
        build(package)
        clean = [fuzz(target, arguments.seconds, package) for target in arguments.targets or TARGETS]
    finally:
        shutil.rmtree(package, ignore_errors=True)
    sys.exit(not all(clean))


main()
