"""Builds the compiled modules; everything else is in pyproject.toml."""

from Cython.Build import cythonize
from setuptools import setup

setup(ext_modules=cythonize("services/nsebus/**/*.pyx", language_level=3))
