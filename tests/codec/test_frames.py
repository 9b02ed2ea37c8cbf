import lzo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.errors import DataError, Reason
from nsebus.codec.captures import Splitter
from nsebus.codec.frames import BIG_ENDIAN, LITTLE_ENDIAN, MAX_INFLATED, checksum, inflate

FRAMINGS = st.sampled_from([BIG_ENDIAN, LITTLE_ENDIAN])
MESSAGES = st.lists(
    st.tuples(st.integers(0, 65535), st.integers(0, 2**32 - 1), st.binary(max_size=80)),
    min_size=1,
    max_size=4,
)
BATCHES = st.lists(st.tuples(MESSAGES, st.booleans()), min_size=1, max_size=6)


def packed(framing, batches):
    return [framing.pack_batch([framing.pack_message(*m) for m in ms], compress=lzo_) for ms, lzo_ in batches]


def test_the_checksum_of_the_standard_text():
    assert checksum(b"123456789") == b"\x31\xc3"


@given(st.binary())
def test_a_checksum_avoids_the_four_control_bytes(data):
    assert not set(checksum(data)) & {10, 13, 17, 19}


def test_a_real_block_inflates_to_its_plain_twin(shared):
    block, plain = ((shared / "samples" / f"nnf_cm_7208.{end}").read_bytes() for end in ("lzo1z", "plain"))
    assert inflate(block) == plain


def test_a_large_block_inflates_and_a_bomb_is_refused():
    assert inflate(lzo.compress(bytes(200_000), 9, False, algorithm="LZO1Z")) == bytes(200_000)
    with pytest.raises(DataError) as refused:
        inflate(lzo.compress(bytes(MAX_INFLATED + 1), 9, False, algorithm="LZO1Z"))
    assert refused.value.reason is Reason.TOO_LARGE


@given(FRAMINGS, BATCHES, st.integers(1, 300))
def test_reads_of_any_size_give_the_same_messages(framing, batches, size):
    stream, found, rest = b"".join(packed(framing, batches)), [], b""
    for at in range(0, len(stream), size):
        whole, rest = framing.split(rest + stream[at : at + size])
        found += [message for batch in whole for message in framing.messages(batch)]
    assert not rest and all(message.checksum_holds for message in found)
    assert [(m.code, m.sequence, m.data) for m in found] == [m for messages, _ in batches for m in messages]


@given(FRAMINGS, BATCHES, st.data())
def test_a_capture_loses_only_the_batch_that_is_damaged(framing, batches, data):
    sent = packed(framing, batches)
    victim = data.draw(st.integers(0, len(sent) - 1))
    damaged = data.draw(
        st.sampled_from([b"\xee" + sent[victim][1:], b"\x01\x7f\x7f" + sent[victim][3:], b"junk"])
    )
    stream, splitter = b"".join([*sent[:victim], damaged, *sent[victim + 1 :]]), Splitter(framing)
    pieces = [*splitter.feed(stream), *splitter.finish()]
    assert pieces == [*sent[:victim], damaged, *sent[victim + 1 :]]
