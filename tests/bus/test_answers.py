from concurrent.futures import Future

import pytest
from confluent_kafka import KafkaError, KafkaException

from nsebus.bus.answers import answer_of


def test_a_lost_request_fails_as_one_that_timed_out():
    with pytest.raises(KafkaException) as caught:
        answer_of(Future(), 0)
    assert caught.value.args[0].code() == KafkaError._TIMED_OUT
