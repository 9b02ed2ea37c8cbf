"""Makes Python's TLS clients accept the same certificates as Kafka's own."""

import ssl


def trust_as_librdkafka_does(context: ssl.SSLContext) -> None:
    """From 3.13, Python rejects an authority with no key usage extension, as `openssl req -x509` makes.

    The chain and the host name are still verified."""
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
