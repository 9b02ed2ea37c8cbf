import gzip
from datetime import date

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import Source
from nsebus.codec.captures import Splitter
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.codec.session import Login, pack_login
from nsebus.simulator.days.corporate import corporate_day
from nsebus.transfer.inputs.reader import InputReader
from tests.support.feeds import DAY, TS_RECV, Decoded, batch, quote
from tests.support.packets import datagram_frames, pcap_of, tcp_frames

SENT = [batch(quote(number)).data for number in range(1, 9)]
STREAM = b"".join(SENT)


def read(tmp_path, files, feed="fo", day=None, notices=None):
    for name, content in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(content)
    return InputReader(
        [tmp_path / "in"], Source(feed=feed), day, 1 << 20, (notices if notices is not None else []).append
    )


def batches(tmp_path, content):
    return [raw.data for raw in read(tmp_path, {"capture": content}).raws()]


@pytest.mark.parametrize("wrap", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("ng", [False, True], ids=["pcap", "pcapng"])
def test_tcp_is_put_back_in_order_and_other_traffic_is_left_out(tmp_path, wrap, ng):
    frames = tcp_frames(STREAM, 50)
    frames[3], frames[5] = frames[5], frames[3]
    login = tcp_frames(pack_login("fo", Login("USER", "secret1")), 99, sport=1)
    raws = list(read(tmp_path, {"c": wrap(pcap_of([*login, b"x" * 20, *frames, frames[2]], ng=ng))}).raws())
    assert [raw.data for raw in raws] == SENT
    assert {(raw.receipt.ts_recv, raw.receipt.trade_date) for raw in raws} == {(TS_RECV, DAY)}


def test_a_lost_segment_costs_only_the_batches_in_it(tmp_path):
    frames = tcp_frames(STREAM, 20)
    del frames[(len(SENT[0]) + 50) // 20]
    found = batches(tmp_path, pcap_of(frames))
    assert [data for data in found if data in SENT] == [SENT[0], *SENT[2:]]


def test_fragmented_datagrams_are_whole_again(tmp_path):
    frames = [frame for data in SENT for frame in reversed(datagram_frames(data, 32))]
    assert batches(tmp_path, pcap_of([*datagram_frames(b"\x01 not a feed", dport=53), *frames])) == SENT


@pytest.mark.parametrize("content", [gzip.compress(STREAM)[:-8], pcap_of(tcp_frames(STREAM, 99)) + b"cut"])
def test_a_cut_container_gives_what_it_holds_and_says_so(tmp_path, content):
    notices = []
    inputs = read(tmp_path, {"c": content}, notices=notices)
    assert [raw.data for raw in inputs.raws()] == SENT
    assert inputs.damaged and "cut off" in notices[0]


def test_a_capture_may_start_in_mid_batch(tmp_path):
    decoded = Decoded(read(tmp_path, {"c": STREAM[9:]}).raws())
    assert decoded.of("fo.quote", "sequence", "trade_date") == [(number, DAY) for number in range(2, 9)]
    assert len(decoded.reasons) == 1


def test_a_folder_is_read_by_date_then_master_first_then_by_number(tmp_path):
    names = ["SECURITY/November082024/Securities.dat", "SECURITY/November112024/Securities.DAT"]
    names += [f"DATA/November112024/{name}" for name in ("2.mkt.gz", "2.ind", "10.mkt.gz")]
    names += ["BHAVCOPY/CMBhavcopy_11112024.txt", "DATA/December022024/1.mkt"]
    notices = []
    inputs = read(
        tmp_path, dict.fromkeys([*names, "1.oi.gz"], b""), "snapshot", date(2020, 1, 1), notices
    ).files
    assert [str(file.path.relative_to(tmp_path / "in")) for file in inputs] == names
    assert inputs[0].trade_date == date(2024, 11, 8) and "1.oi.gz" in notices[0]


@pytest.mark.parametrize(
    ("name", "content", "feed", "message"),
    [
        ("c", STREAM, "corporate-v1", "use --feed fo"),
        ("c", STREAM, "snapshot", "use --feed fo"),
        ("c.csv", STREAM, "stockwise", "use --feed fo"),
        ("c", corporate_day("corporate-v1", DAY, 1).capture, "corporate-v2", "use --feed corporate-v1"),
        ("c", corporate_day("corporate-v2", DAY, 1).capture, "corporate-v1", "use --feed corporate-v2"),
        ("Securities.dat", b"\x07\0", "fo", "use --feed snapshot"),
        ("U_11112024_100000.csv", b"CO,N", "snapshot", "use --feed stockwise"),
        ("bhav.csv", b"SYMBOL,SERIES\nTCS,EQ\n", "stockwise", "no Stock Wise row"),
        ("notes.txt", b"hello", "fo", "holds no fo batch"),
        ("notes.txt", b"1. Log in", "fo", "holds no fo batch"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_the_wrong_feed_names_the_right_one(tmp_path, name, content, feed, message):
    with pytest.raises(SetupError, match=message):
        read(tmp_path, {name: content}, feed)


def test_plain_batches_split_across_files_are_read_in_natural_order(tmp_path):
    files = {f"part-{n}": BIG_ENDIAN.pack_batch([quote(n)], compress=False) for n in range(1, 12)}
    assert not Decoded(read(tmp_path, files).raws()).gaps


def test_a_linked_folder_is_read_once(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "in" / "DATA").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere" / "back").symlink_to(tmp_path / "in")
    inputs = read(tmp_path, {"Securities.dat": b"", "DATA/1.mkt": b""}, "snapshot").files
    assert [file.path.name for file in inputs] == ["Securities.dat", "1.mkt"]


@pytest.mark.parametrize("wrap", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("flag", [b"\0", b"0"])
def test_a_capture_whose_only_batch_is_damaged_gives_a_dead_letter(tmp_path, wrap, flag):
    assert Decoded(read(tmp_path, {"c": wrap(flag + SENT[0][1:-9])}).raws()).reasons == ["TRUNCATED"]


def test_a_hidden_file_is_no_damaged_capture(tmp_path):
    inputs = read(tmp_path, {".DS_Store": b"\0\0\0\1Bud1", "c": STREAM}).paths
    assert [path.name for path in inputs] == ["c"]


def test_a_capture_is_dated_though_its_checksums_are_only_warned_of(tmp_path):
    (tmp_path / "c").write_bytes(batch(quote(1)[:-3] + b"??\r").data)
    inputs = InputReader([tmp_path / "c"], Source(feed="fo", checksum="warn"), None, 1 << 20, print)
    assert next(inputs.raws()).receipt.trade_date == DAY


def test_a_packet_with_an_impossible_time_is_still_read(tmp_path):
    content = pcap_of(datagram_frames(SENT[0], 1400), ng=True)
    content = content.replace((TS_RECV >> 32).to_bytes(4, "little"), b"\xff" * 4)
    assert Decoded(read(tmp_path, {"c": content}).raws()).of("fo.quote", "sequence") == [1]


@pytest.mark.parametrize("compress", [False, True])
def test_a_batch_cut_anywhere_costs_at_most_the_one_that_its_size_covers(compress):
    first, *rest = (BIG_ENDIAN.pack_batch([quote(n)], compress=compress) for n in range(1, 120))
    for size in range(1, len(first)):
        splitter = Splitter(BIG_ENDIAN)
        pieces = [*splitter.feed(first[:size] + b"".join(rest)), *splitter.finish()]
        assert pieces[1 - len(rest) :] == rest[1:]


def test_a_part_with_no_time_stamp_has_the_date_of_the_others(tmp_path):
    end_of_feed = batch(BIG_ENDIAN.pack_message(int.from_bytes(b"FE"), 9)).data
    assert {raw.receipt.trade_date for raw in read(tmp_path, {"1": STREAM, "2": end_of_feed}).raws()} == {DAY}


@pytest.mark.parametrize("feed", ["fo", "snapshot", "stockwise"])
def test_a_public_csv_is_not_called_stock_wise(nsebus, tmp_path, feed):
    (tmp_path / "report.csv").write_text("SYMBOL, SERIES, CLOSE_PRICE\nALPHA, EQ, 100.00\n")
    done = nsebus.run("inspect", "report.csv", "--feed", feed)
    assert done.returncode == 2 and "public website" in done.stderr and "--feed" not in done.stderr
