"""Builds the client alone from the project's sources, which `nsebus_client/nsebus` links to.

It is installed in a folder of its own, and a .pth file puts that folder late on the path. So it shares no
file with the whole project: where both are installed the whole one is imported, and either can be removed.
"""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

FOLDER = "nsebus_client"


class BuildWithPathFile(build_py):
    def run(self) -> None:
        super().run()
        Path(self.build_lib, f"{FOLDER}.pth").write_text(f"{FOLDER}\n")
        Path(self.build_lib, FOLDER, "nsebus/__main__.py").unlink(missing_ok=True)


[reader] = cythonize(Extension("nsebus.codec._rows", [f"{FOLDER}/nsebus/codec/_rows.pyx"]), build_dir="build")
reader.name = f"{FOLDER}.{reader.name}"
reader.optional = True  # with no compiler, codec/plain_rows.py takes its place

setup(ext_modules=[reader], cmdclass={"build_py": BuildWithPathFile})
