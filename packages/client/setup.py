"""Builds the compiled modules, if there is a compiler; everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Named here, since Cython does not see that nsebus is a namespace package.
sources = [
    Extension(".".join(path.with_suffix("").parts[1:]), [str(path)]) for path in Path("src").rglob("*.pyx")
]
modules = cythonize(sources, language_level=3, include_path=["src"])
for module in modules:
    module.optional = True  # a subscriber can do with fastavro

setup(ext_modules=modules, options={"build_ext": {"parallel": os.cpu_count()}})
