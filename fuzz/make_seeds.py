#!/usr/bin/env python3
"""Writes seeds/ and dictionaries/. Each target's first lines describe its input."""

import json
import pathlib
import re
import shutil

HERE = pathlib.Path(__file__).parent
VECTORS = json.loads((HERE / "../tests/data/wire-vectors.json").read_text())


def frame(first, payload=b"", announced=None):
    """A client's frame. The mask is zero, so that a mutated byte stays what it was made."""
    size = len(payload) if announced is None else announced
    if size < 126:
        length = bytes([0x80 | size])
    elif size < 65536:
        length = b"\xfe" + size.to_bytes(2, "big")
    else:
        length = b"\xff" + size.to_bytes(8, "big")
    return bytes([first]) + length + bytes(4) + payload


def stream(*frames, limit=20, padding=0):
    return bytes([limit, padding, 0, 6, 40, 255]) + b"".join(frames)


def steps(*pairs, capacity=40):
    return bytes([capacity, *(byte for pair in pairs for byte in pair)])


def answer(*lines, status="101 Switching Protocols", rest=b""):
    head = "".join(f"{line}\r\n" for line in (f"HTTP/1.1 {status}", *lines, ""))
    return bytes([20, 255, 6, 40, 255]) + head.encode() + rest


def pushed(envelope, choices):
    return bytes([len(envelope)]) + envelope + bytes(choices)


UPGRADE = ("Upgrade: websocket", "Connection: Upgrade", "Sec-WebSocket-Accept: ~")
POST, BODY = b"\x08\x14\x12\x01r", b"\x1a\xb0\x09" + bytes(1200)
LOGIN, WAIT = (0, 0), (13, 200)
SEEDS = {
    "envelope": {
        "all-types": b"".join(bytes.fromhex(vector["envelope_hex"]) for vector in VECTORS[:8]),
        **{
            vector["type"].lower(): bytes.fromhex(vector["envelope_hex"])
            for vector in VECTORS
            if vector["type"] in ("AUTH_RESPONSE", "MESSAGE_SEND", "MESSAGE_ACK", "GROUP_CREATE", "PING", "ERROR")
        },
        "oversized": POST + BODY,
        "id-last": BODY + POST,
        "long-id": b"\x08\x3c\x12\x81\x02" + b"i" * 257,
        "nested-groups": POST + b"\x7b" * 100 + b"\x7c" * 100,
    },
    "transport": {
        "small": stream(frame(0x82, b"one"), frame(0x81, "zoë".encode()), frame(0x88, b"\x03\xe8bye")),
        "oversized": stream(frame(0x82, bytes(range(200))), frame(0x82, b"next")),
        "fragments": stream(frame(0x02, b"a" * 15), frame(0x89, b"ping"), frame(0x80, b"b" * 15), frame(0x82, b"next")),
        "split-character": stream(frame(0x01, b"a" * 25 + b"\xe5\x90"), frame(0x80, b"\x8d")),
        "large": stream(frame(0x82, announced=10_000), limit=255, padding=254),
        "shared": stream(frame(0x82, announced=17_000), limit=240, padding=253),
        "huge": stream(frame(0x82, announced=400 * 1024), padding=255),
    },
    "upstream": {
        "upgraded": answer(*UPGRADE, "Sec-WebSocket-Protocol: sovereign.v1", rest=b"\x82\x03one\x89\x00\x88\x02\x03\xe8"),
        "fragments": answer(*UPGRADE, rest=b"\x02\x0f" + b"a" * 15 + b"\x80\x0f" + b"b" * 15 + b"\x81\x02hi"),
        "extension": answer(*UPGRADE, "Sec-WebSocket-Extensions: permessage-deflate"),
        "other-protocol": answer(*UPGRADE, "Sec-WebSocket-Protocol: sovereign.v2"),
        "twice": answer(*UPGRADE, *UPGRADE),
        "continue": answer(status="100 Continue", rest=answer(*UPGRADE)[5:]),
        "busy": answer("Retry-After: 5", "Content-Length: 2", status="503 Busy", rest=b"{}"),
        "chunked": answer(
            "Retry-After: Sun, 06 Nov 1994 08:49:37 GMT",
            "Transfer-Encoding: chunked",
            status="429 Slow",
            rest=b"2\r\n{}\r\n0\r\n\r\n",
        ),
    },
    "delivery": {
        # Limits, a login, a push, feeding it, reading it, and a commit.
        "acked": pushed(b"\x08\x15\x1a\x03\x0a\x01m", [2, 2, 0, 23, 0, 0, 0, 1, 0, 1, 0, 10, 4, 0, 17, 1, 0, 28, 1, 5, 1]),
        "crowded": pushed(b"\x08\x2c\x1a\x00", [0, 0, 0, 23, 0, *[0, 0, 1, 2, 1] * 10, 0, 31, 0]),
    },
    "actor": {
        "chat": steps(LOGIN, (1, 0), (3, 0), WAIT, (15, 50), (8, 0)),
        "revoked": steps(LOGIN, WAIT, (1, 82), (1, 0), WAIT, (16, 0)),
        "flood": steps(LOGIN, *[(1, 0)] * 14),
        "paced": steps(LOGIN, *[(1, 0)] * 14, (3, 0), WAIT, (16, 0), capacity=41),
        "paused": steps(LOGIN, WAIT, *[(1, 0)] * 12, (20, 50), WAIT),
        "garbage": steps((5, 254), (5, 65), (6, 100), (5, 254)),
        "partial-writes": steps((10, 0), LOGIN, (11, 3), WAIT, (11, 200), (14, 200)),
        "not-reading": steps(LOGIN, WAIT, (12, 0), (1, 251), (14, 30), (18, 0), capacity=1),
    },
}

SCHEMA = "".join(file.read_text() for file in sorted((HERE / "../proto").rglob("*.proto")))
TYPES = sorted({int(number) for number in re.findall(r"^\s*[A-Z_]+ = (\d+);", SCHEMA, re.MULTILINE)})
FIELDS = sorted({int(number) for number in re.findall(r"^\s*(?:\w+ )+[a-z_]+ = (\d+);", SCHEMA, re.MULTILINE)})
TEXT = ["名".encode(), "😀".encode(), b"\xed\xa0\x80", b"\xc0\x80"]
PROTOBUF = [
    *(bytes([0x08, number]) for number in TYPES),
    # Each field's key as a number, as empty and as one letter.
    *(bytes([number << 3 | wire_type]) + value for number in FIELDS for wire_type, value in ((0, b"\x01"), (2, b"\x00"), (2, b"\x01r"))),
    # An unknown field of each wire type, and one with a key of two bytes.
    *(b"\x78\x01", b"\x79" + bytes(8), b"\x7a\x00", b"\x7b", b"\x7c", b"\x7d" + bytes(4), b"\x82\x01\x00"),
    # An id at the limit, and numbers at the limits, negative, and padded.
    *(b"\x12\x80\x02", b"\xff\xff\xff\xff\x07", b"\xff" * 9 + b"\x01", b"\x80" * 4 + b"\x00", b"\x80" * 5 + b"\x00"),
    *TEXT,
]
FIRST_BYTES = (0x00, 0x01, 0x02, 0x80, 0x81, 0x82, 0x88, 0x89, 0x8A)
CLOSE_CODES = [b"\x03\xe8", b"\x0f\xa4"]
HEADERS = [
    *UPGRADE,
    *("Connection: close", "Content-Length: 1", "Retry-After: 1", "Transfer-Encoding: chunked"),
    *("Sec-WebSocket-Extensions: permessage-deflate", "Sec-WebSocket-Protocol: sovereign.v1"),
]
WORDS = {
    "envelope": PROTOBUF,
    "delivery": PROTOBUF,
    "transport": [
        *(frame(first) for first in FIRST_BYTES),
        *(frame(0x82, announced=size) for size in (125, 126, 65536, 2**63)),
        *CLOSE_CODES,
        *TEXT,
    ],
    "upstream": [
        *(f"{line}\r\n".encode() for line in ("HTTP/1.1 101 OK", "HTTP/1.0 403 No", *HEADERS)),
        *(bytes([first, 0]) for first in FIRST_BYTES),
        *(b"\x82\x7e\x00\x7e", b"\x82\x7f\x80" + bytes(7)),
        *CLOSE_CODES,
        *TEXT,
    ],
    "actor": [bytes([action, argument]) for action in range(21) for argument in (0, 255)],
}

for folder in ("seeds", "dictionaries"):
    shutil.rmtree(HERE / folder, ignore_errors=True)
    (HERE / folder).mkdir()
for target, seeds in SEEDS.items():
    (HERE / "seeds" / target).mkdir()
    for name, data in seeds.items():
        (HERE / "seeds" / target / name).write_bytes(data)
    quoted = ('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in WORDS[target])
    (HERE / "dictionaries" / f"{target}.txt").write_text("# Written by make_seeds.py.\n" + "".join(quoted))
