#!/usr/bin/env python3
"""Writes seeds/ and dictionary.txt. Each target's first lines describe its input."""

import json
import pathlib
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
        "huge": stream(frame(0x82, announced=400 * 1024), padding=255),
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
WORDS = [
    *(b"\x08" + bytes([number]) for number in (1, 3, 6, 8, 20, 22, 30, 32, 35, 40, 41, 43, 45, 50, 60, 61, 62)),
    *(b"\x12\x01r", b"\x12\x80\x02", b"\x1a\x00", b"\x7b", b"\x7c", b"\xff" * 9 + b"\x01"),
    *(frame(first) for first in (0x00, 0x01, 0x02, 0x80, 0x81, 0x82, 0x88, 0x89, 0x8A)),
    *(frame(0x82, announced=size) for size in (125, 126, 65536, 2**63)),
    *(b"\x03\xe8", b"\x0f\xa4", "名".encode(), "😀".encode(), b"\xed\xa0\x80"),
]

shutil.rmtree(HERE / "seeds", ignore_errors=True)
for target, seeds in SEEDS.items():
    (HERE / "seeds" / target).mkdir(parents=True)
    for name, data in seeds.items():
        (HERE / "seeds" / target / name).write_bytes(data)
quoted = ('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in WORDS)
(HERE / "dictionary.txt").write_text("# Written by make_seeds.py.\n" + "".join(quoted))
