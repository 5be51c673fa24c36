import binascii
import hashlib
import json
import runpy
import zlib
from pathlib import Path

import pytest

from firmware_protocol import golden_vectors
from firmware_protocol.frames import Frame, FrameDecoder
from firmware_protocol.messages import Reason, Refused, from_frame, to_frame

REPLIES = [
    bytes.fromhex(step["reply"]) for step in golden_vectors()["conversation"] if step["reply"]
]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "make_golden.py"))


def digest(vectors):
    return hashlib.sha256(json.dumps(vectors, sort_keys=True).encode()).hexdigest()[:16]


def test_the_code_reproduces_the_vectors(script):
    assert json.loads(script["render"]()) == golden_vectors()


def test_released_vectors_never_change():
    vectors = golden_vectors()
    assert digest(vectors.pop("conversation_2")) == "587cbd383e194897"
    assert digest(vectors) == "4e80301c9afeddc6"


def test_a_board_of_protocol_1_holds_the_first_conversation_and_refuses_the_second(script):
    first, second = (
        list(script["conversation"](script[n](), 1)) for n in ("requests", "requests_2")
    )
    assert first == golden_vectors()["conversation"]
    features, (_, run, _) = (FrameDecoder().feed(bytes.fromhex(e["reply"])) for e in second[2:4])
    assert from_frame(features[0]) == Refused(Reason.BAD_MESSAGE)
    assert from_frame(run) == Refused(Reason.BAD_PROGRAM, 0)


def test_a_frame_has_the_specified_layout():
    assert binascii.crc_hqx(b"123456789", 0xFFFF) == 0x29B1
    head = bytes.fromhex("a596 01 03 44332211 0201 0100")
    body = head + binascii.crc_hqx(head, 0xFFFF).to_bytes(2, "little") + b"\x07"
    wire = body + zlib.crc32(body).to_bytes(4, "little")
    assert Frame(3, 0x11223344, 0x0102, b"\x07").encode() == wire


@pytest.mark.parametrize("chunk_bytes", [1, 7, 10_000])
def test_replies_decode_and_encode_again_however_they_are_cut(chunk_bytes):
    stream, decoder = b"".join(REPLIES) + b"\xa5\x96\x01", FrameDecoder()
    chunks = (stream[at : at + chunk_bytes] for at in range(0, len(stream), chunk_bytes))
    frames = [frame for chunk in chunks for frame in decoder.feed(chunk)]
    assert [to_frame(from_frame(f), f.session, f.sequence).encode() for f in frames] == REPLIES
    assert (decoder.pending_bytes, decoder.discarded_bytes) == (3, 0)


def test_no_single_flipped_bit_passes():
    wire = REPLIES[1]
    for bit in range(8 * len(wire)):
        damaged = (int.from_bytes(wire) ^ 1 << bit).to_bytes(len(wire))
        decoder = FrameDecoder()
        assert decoder.feed(damaged) + decoder.idle() == []
