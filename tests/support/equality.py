"""Holds the compiled path to the plain one. The property tests and the fuzzers share it."""

import json
from collections import Counter
from functools import lru_cache

from nsebus.base.settings import parse_settings
from nsebus.bus.schema_ids import Schemas
from nsebus.decoder.offline import OfflineDecoder

SCHEMAS = Schemas(parse_settings({}))


@lru_cache(64)
def _settings(feed, compiled, source):
    decoder = {"compiled": compiled, "max_file_bytes": 1 << 20}
    return parse_settings({"partitions": 2, "sources": {feed: json.loads(source)}, "decoder": decoder})


def _decode(raws, source, *, compiled, shards):
    feed = raws[0].receipt.feed
    decoder = OfflineDecoder(_settings(feed, compiled, json.dumps(source)), feed, SCHEMAS)
    decoder.core.outlet.own(shards)
    return list(decoder.outputs(raws)), decoder.tally, decoder.core.state.dump()


def assert_paths_agree(raws, source):
    outputs, tally, state = _decode(raws, source, compiled=False, shards={0, 1})
    assert _decode(raws, source, compiled=True, shards={0, 1}) == (outputs, tally, state)
    first, second = (_decode(raws, source, compiled=True, shards={shard}) for shard in (0, 1))
    assert Counter(first[0] + second[0]) == Counter(outputs)
    assert first[1] + second[1] == tally
    assert first[2] == second[2] == state
    return outputs
