"""`status` survives junk on every topic, and names what it passed over."""

from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.problems import problems_in
from nsebus.diagnostics.status.screen import draw
from nsebus.runtime.terminal import show

READ = {"status", "dead-letter", "internal.checkpoints", "internal.manifest"}


def test_junk_of_every_kind_on_every_topic(make_bus, capsys):
    bus = make_bus(partitions=1, sources={"fo": {}})
    well = gather(bus)
    framed = [b"\0" + bus.schemas.id_of(name).to_bytes(4) for name in ("status", "dead-letter", "fo.quote")]
    values = [
        b"",
        b"\0junk",
        b"\0\0\0\x77\x77junk",
        b"\x01" * 40,
        b"[]",
        b"{}",
        b'{"version": "x"}',
        b"\xff\xfe",
    ]
    values += [b'{"version": 1}', b'{"version": 1, "positions": 7}', b"[" * 5000]
    values += [head + body for head in framed for body in (b"", b"\xff" * 30)]
    producer = bus.producer()
    for topic in bus.partition_counts():
        for key in (b"fo", b"progress", b"\xff", b"other"):
            for value in values:
                producer.produce(bus.topic(topic), value, key, 0)
    assert not producer.flush(60)

    report = gather(bus)
    show(draw(report, problems_in(report)))

    assert problems_in(report) == problems_in(well)
    assert {stray.topic for stray in report.strays} >= set(map(bus.topic, READ))
    assert f"of {bus.topic('status')}, partition 0" in " ".join(capsys.readouterr().out.split())
