"""Makes Python's TLS clients accept the same certificates as Kafka's own."""

import ssl

from nsebus.base.errors import SetupError
from nsebus.base.settings.cluster import Kafka


def trust_as_librdkafka_does(context: ssl.SSLContext) -> None:
    """From 3.13, Python rejects an authority with no key usage extension, as `openssl req -x509` makes.

    The chain and the host name are still verified."""
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT


def kafka_context(kafka: Kafka) -> ssl.SSLContext | None:
    """For a Kafka client that is written in Python. None without TLS."""
    if not kafka.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=kafka.ca_file)
        if kafka.certificate_file:
            context.load_cert_chain(kafka.certificate_file, kafka.key_file)
    except OSError as error:
        raise SetupError(
            f"cannot set up TLS ({error}); check kafka.ca_file, certificate_file and key_file"
        ) from None
    trust_as_librdkafka_does(context)
    return context
