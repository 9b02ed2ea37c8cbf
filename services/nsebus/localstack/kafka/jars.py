"""Finds Java, and fetches Kafka's jars once into the user's cache."""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from nsebus.base.errors import SetupError

POM = Path(__file__).with_name("pom.xml")
_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_OLDEST_JAVA = 17


@cache
def java() -> str:
    candidates = (shutil.which("java", path=f"{os.environ.get('JAVA_HOME', '')}/bin"), shutil.which("java"))
    for candidate in filter(None, candidates):
        banner = subprocess.run([candidate, "-version"], capture_output=True, text=True).stderr
        if (version := re.search(r'version "(\d+)', banner)) and int(version[1]) >= _OLDEST_JAVA:
            return candidate
    raise SetupError(
        f"local Kafka needs Java {_OLDEST_JAVA} or later; run: sudo apt-get install openjdk-17-jre-headless"
    )


def kafka_jars() -> Path:
    if kafka_home := os.environ.get("KAFKA_HOME"):
        libs = Path(kafka_home) / "libs"
        if not any(libs.glob("kafka_*.jar")):
            raise SetupError(f"{libs} holds no Kafka; correct or unset KAFKA_HOME")
        return libs
    return fetch_jars(POM)


def fetch_jars(pom: Path) -> Path:
    """A folder of the jars that a pom depends on."""
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "nsebus"
    jars = cache_home / f"jars-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    cache_home.mkdir(parents=True, exist_ok=True)
    with (cache_home / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.exists():
            _run_maven(pom, cache_home / "fetching").rename(jars)
    return jars


def _run_maven(pom: Path, work: Path) -> Path:
    maven = shutil.which("mvn")
    if maven is None:
        raise SetupError("local Kafka needs Maven; run: sudo apt-get install maven (or set KAFKA_HOME)")
    print("Fetching jars with Maven; this happens once.", file=sys.stderr)
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    shutil.copy(pom, work / "pom.xml")
    log = work / "maven.log"
    with log.open("w") as output:
        command = [
            maven,
            "--batch-mode",
            _COPY_DEPENDENCIES,
            "-DoutputDirectory=jars",
            "-DincludeScope=runtime",
        ]
        if subprocess.run(command, cwd=work, stdout=output, stderr=output).returncode:
            raise SetupError(f"Maven could not fetch the jars; read {log}, or set KAFKA_HOME")
    return work / "jars"
