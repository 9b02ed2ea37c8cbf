import logging

from nsebus.base.log_filter import RateLimitFilter


def test_each_kind_passes_once_a_period():
    limit = RateLimitFilter(30)
    complaints = [("FAIL", 0), ("FAIL", 1), ("SSL", 2), ("FAIL", 29), ("FAIL", 31)]
    records = [
        logging.makeLogRecord({"args": (k,), "created": at, "levelno": logging.ERROR}) for k, at in complaints
    ]
    assert [limit.filter(record) for record in records] == [True, False, True, False, True]
