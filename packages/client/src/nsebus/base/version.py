"""The release. Both packages' metadata is made from this."""

VERSION = "0.2.0"
