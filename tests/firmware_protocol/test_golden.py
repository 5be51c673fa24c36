import binascii
import hashlib
import json
import runpy
import zlib
from pathlib import Path

import pytest

from firmware_protocol import PROTOCOL_VERSION, golden_vectors
from firmware_protocol.frames import Frame, FrameDecoder
from firmware_protocol.messages import from_frame, to_frame

REPLIES = [
    bytes.fromhex(step["reply"]) for step in golden_vectors()["conversation"] if step["reply"]
]


def test_the_code_reproduces_the_vectors():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "make_golden.py"))
    assert json.loads(script["render"]()) == golden_vectors()


def test_the_vectors_change_only_with_the_version():
    digest = hashlib.sha256(json.dumps(golden_vectors(), sort_keys=True).encode()).hexdigest()
    assert digest[:16] == {1: "4e80301c9afeddc6"}[PROTOCOL_VERSION]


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
