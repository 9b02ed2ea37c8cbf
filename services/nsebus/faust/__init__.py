"""What a team imports to write a stream of its own with Faust. See docs/own-streams.md.

`App` is public, with its `source` and `sink`. The package's modules may change in any release.
"""

from nsebus.faust.app import App

__all__ = ["App"]
