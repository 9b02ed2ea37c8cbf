"""Builds the compiled modules, and gives the client's version; everything else is in pyproject.toml."""

import os
import runpy

from Cython.Build import cythonize
from setuptools import Extension, setup

CLIENT = "packages/client/src"
sources = [
    Extension(name, [f"services/{name.replace('.', '/')}.pyx"])
    for name in ("nsebus.codec._transcoder", "nsebus.codec._json_lines", "nsebus.bars._day")
]

setup(
    version=runpy.run_path(f"{CLIENT}/nsebus/base/version.py")["VERSION"],
    ext_modules=cythonize(sources, language_level=3, include_path=[CLIENT]),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
