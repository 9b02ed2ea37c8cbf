"""An OAuth access token for the Kafka clients that are written in Python. librdkafka fetches its own."""

import base64
import json
import urllib.parse
import urllib.request

from nsebus.base.errors import UnavailableError
from nsebus.base.settings.cluster import Kafka


def fetch_token(kafka: Kafka) -> str:
    """By the client credentials grant. Raises UnavailableError if `kafka.token_url` gives none."""
    login = base64.b64encode(f"{kafka.user}:{kafka.password()}".encode()).decode()
    form = {"grant_type": "client_credentials"}
    if kafka.token_scope:
        form["scope"] = kafka.token_scope
    request = urllib.request.Request(str(kafka.token_url), urllib.parse.urlencode(form).encode())
    request.add_unredirected_header("Authorization", f"Basic {login}")
    try:
        with urllib.request.urlopen(request, timeout=kafka.timeout_seconds) as response:
            return str(json.load(response)["access_token"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UnavailableError(
            f"{kafka.token_url} gave no token ({error}); check kafka.token_url, kafka.user and its password"
        ) from None
