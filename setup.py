"""Builds the compiled modules; everything else is in pyproject.toml."""

import os

from Cython.Build import cythonize
from setuptools import setup

setup(
    ext_modules=cythonize("services/nsebus/**/*.pyx", language_level=3, include_path=["services"]),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
