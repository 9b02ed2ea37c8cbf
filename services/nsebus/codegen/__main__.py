"""Brings the schemas, the client's classes and the reference in step with the declarations."""

import argparse
import sys
from pathlib import Path

from nsebus.base.errors import SetupError
from nsebus.codegen.outputs import ROOT, generated_files, stale_files


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m nsebus.codegen", description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail on any drift")
    parser.add_argument(
        "--amend", nargs="+", default=(), metavar="NAME", help="unreleased schemas to rewrite in place"
    )
    parser.add_argument("--root", type=Path, default=ROOT, help="the checkout")
    arguments = parser.parse_args()
    try:
        stale = stale_files(arguments.root, generated_files(arguments.root, arguments.amend))
    except SetupError as refusal:
        sys.exit(str(refusal))
    if stale and arguments.check:
        sys.exit(f"{', '.join(map(str, stale))} must be generated again; run make generate")
    for path, text in stale.items():
        (arguments.root / path).parent.mkdir(parents=True, exist_ok=True)
        (arguments.root / path).write_text(text, "utf-8")
        print(path)


if __name__ == "__main__":
    main()
