"""A stand-in exchange on real sockets."""
