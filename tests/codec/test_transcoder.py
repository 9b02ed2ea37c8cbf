"""The compiled path gives the plain path's bytes, on any input and under any division into shards."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.codec.frames import BIG_ENDIAN
from nsebus.decoder.outlet import Outlet
from nsebus.feeds import fo, snapshot, stockwise
from nsebus.feeds.layout import Naming
from nsebus.simulator.days.catalogue import Size, make_day
from tests.support.changed import CHOICE_BYTES, changed_input, specified_layout
from tests.support.equality import assert_paths_agree
from tests.support.feeds import DAY, Decoded, batch, file, quote, raw
from tests.support.strategies import cells_of

SOURCES = st.fixed_dictionaries(
    {
        "keep_test_symbols": st.booleans(),
        "decode_longer": st.booleans(),
        "checksum": st.sampled_from(["reject", "warn"]),
        "time_offset_seconds": st.sampled_from([0, -19_800]),
    }
)
SNAPSHOT_RECORDS = snapshot.records("C")
WARM_UP = batch(*(quote(number) for number in range(1, 18)))
examples = settings(max_examples=150)
valid_and_damaged = pytest.mark.parametrize("damaged", [False, True])


def damage(data, payload, damaged):
    """Overwrites a byte or cuts the end off, now and then."""
    if not damaged or not payload or data.draw(st.booleans()):
        return payload
    at = data.draw(st.integers(0, len(payload) - 1))
    return (
        payload[:at] + data.draw(st.binary(max_size=1)) + data.draw(st.sampled_from([payload[at + 1 :], b""]))
    )


@valid_and_damaged
@examples
@given(data=st.data(), source=SOURCES)
def test_fo(damaged, data, source):
    messages, number = [], 17
    for code in data.draw(st.lists(st.sampled_from(list(fo.MESSAGES)), min_size=1, max_size=4)):
        number = max(0, number + data.draw(st.sampled_from([1, 1, 1, 0, -1, 3] if damaged else [1])))
        messages.append(
            BIG_ENDIAN.pack_message(code, number, b"".join(data.draw(cells_of(fo.MESSAGES[code], damaged))))
        )
    payload = damage(data, b"".join(messages), damaged)
    whole = raw(BIG_ENDIAN.pack_batch([payload], compress=False))
    outputs = assert_paths_agree([WARM_UP, whole, whole], source)
    assert damaged or not any(topic == "nse.dead-letter" for topic, *_ in outputs)


@valid_and_damaged
@examples
@given(data=st.data(), source=SOURCES)
def test_snapshot(damaged, data, source):
    def records(transcodes):
        keys = [key for key in SNAPSHOT_RECORDS if key[0] in transcodes]
        content = b""
        for transcode, length in data.draw(st.lists(st.sampled_from(keys), min_size=1, max_size=3)):
            record = b"".join(data.draw(cells_of(SNAPSHOT_RECORDS[transcode, length], damaged))).ljust(length)
            content += (
                transcode.to_bytes(2, "little") + record[2:6] + length.to_bytes(2, "little") + record[8:]
            )
        return damage(data, content, damaged)

    name = data.draw(st.sampled_from(["1.mkt", "2.ind", "1.ca2"]))
    raws = [*file("Securities.dat", records({7})), *file(name, records({3, 5, 8, 9}))]
    outputs = assert_paths_agree(raws, source)
    assert damaged or not any(topic == "nse.dead-letter" for topic, *_ in outputs)


@valid_and_damaged
@examples
@given(data=st.data(), source=SOURCES)
def test_bhavcopy(damaged, data, source):
    lines = data.draw(st.lists(cells_of(snapshot.EOD, damaged).map(b"".join), min_size=1, max_size=3))
    assert_paths_agree(file("CMBhavcopy_11112024.txt", damage(data, b"\r\n".join(lines), damaged)), source)


@valid_and_damaged
@examples
@given(data=st.data(), source=SOURCES, separator=st.sampled_from([b",", b";", b"\t"]), padded=st.booleans())
def test_stockwise(damaged, data, source, separator, padded):
    lines = []
    for code in data.draw(st.lists(st.sampled_from(list(stockwise.MESSAGES)), min_size=1, max_size=4)):
        cells = data.draw(cells_of(stockwise.MESSAGES[code], damaged))
        cells = [cell if padded else cell.strip() for cell in cells]
        ending = data.draw(st.sampled_from([[], [b""], [b"", b"x"]] if damaged else [[], [b""]]))
        first = data.draw(st.sampled_from([code.encode(), b"%d" % int.from_bytes(code.encode())]))
        lines.append(separator.join([first, *cells, *ending]))
    content = damage(data, b"\n".join(lines), damaged)
    outputs = assert_paths_agree(file("U_11112024_100000.csv", content, feed="stockwise"), source)
    assert damaged or not any(topic == "nse.dead-letter" for topic, *_ in outputs)


@pytest.mark.parametrize("feed", ["fo", "snapshot", "stockwise"])
@settings(max_examples=60)
@given(data=st.data(), choice=st.binary(min_size=CHOICE_BYTES, max_size=CHOICE_BYTES), damaged=st.booleans())
def test_layouts_changed_by_settings(feed, data, choice, damaged):
    message = b"".join(data.draw(cells_of(specified_layout(feed, choice)[1], damaged)))
    if found := changed_input(feed, choice, message):
        assert_paths_agree(*found)


@pytest.mark.parametrize("feed", ["fo", "snapshot", "stockwise"])
def test_an_ordinary_day_takes_the_compiled_path(feed, monkeypatch):
    plain = Counter()
    publish = Outlet.publish

    def counted(self, label, layout, cells):
        plain[layout.topic] += layout.naming is not Naming.NONE
        publish(self, label, layout, cells)

    monkeypatch.setattr(Outlet, "publish", counted)
    day = make_day(feed, DAY, 1, Size(contracts=50, quotes=300, securities=5, minutes=5))
    raws = [raw(b.data) for b in day.batches] + [
        r for f in day.files for r in file(f.path, f.data, feed=feed)
    ]
    decoded = Decoded(raws)
    vix = decoded.of("snapshot.index", "instrument").count("INDIA VIX")
    commas = sum("," in text for text in decoded.of("stockwise.corporate-action", "description"))
    assert len(decoded.records) == sum(day.counts.values())
    assert +plain == +Counter({"snapshot.index": vix, "stockwise.corporate-action": commas})
