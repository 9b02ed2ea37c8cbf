"""The public name of `python -m nsebus.codegen`."""

from nsebus.codegen.__main__ import main

if __name__ == "__main__":
    main()
