"""The echo server as a client sees it that is built on `websockets` and Google's `protobuf`."""

import os
import subprocess
import time
import unittest

import messages_pb2 as pb
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect


def post(request_id, conversation="chat", body=b"hi"):
    payload = pb.MessageSend(conversation_id=conversation, encrypted_payload=body)
    return pb.Envelope(type=pb.MESSAGE_SEND, request_id=request_id, payload=payload.SerializeToString()).SerializeToString()


class Contract(unittest.TestCase):
    def start(self, *flags):
        command = [os.environ["SOVEREIGN_ECHO"], "--listen", "127.0.0.1:0", "--log", "off", *flags]
        self.server = self.enterContext(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        self.addCleanup(self.server.kill)
        self.url = self.server.stdout.readline().split()[-1]
        self.reconnect()

    def reconnect(self):
        self.socket = self.enterContext(connect(self.url, subprotocols=["sovereign.v1"], proxy=None, max_queue=None))

    def error(self, code, request_id, fatal=False):
        envelope = pb.Envelope.FromString(self.socket.recv(30))
        error = pb.Error.FromString(envelope.payload)
        self.assertEqual((envelope.type, envelope.request_id, error.code, error.fatal), (pb.ERROR, request_id, code, fatal))
        return error

    def echoes(self):
        self.socket.send(post("next"))
        self.assertEqual(self.socket.recv(30), post("next"))

    def closed_with(self, code):
        with self.assertRaises(ConnectionClosed) as closed:
            self.socket.recv(30)
        self.assertEqual(closed.exception.rcvd.code, code)

    def test_mistakes_are_answered_and_the_connection_lives(self):
        self.start("--burst", "100")
        large = post("large", body=bytes(3_000_000))
        for message, code, request_id in [
            (pb.Envelope(type=pb.MESSAGE_SEND, request_id="a", payload=b"\xff").SerializeToString(), 3001, "a"),
            (pb.Envelope(type=999, request_id="b").SerializeToString(), 3002, "b"),
            (large, 3003, "large"),
            ([large[at : at + 999] for at in range(0, len(large), 999)], 3003, "large"),
            (b"\xff", 3005, ""),
            ("text", 3005, ""),
        ]:
            self.socket.send(message)
            self.error(code, request_id)
            self.echoes()

    def test_waiting_retry_after_ms_works(self):
        self.start("--rate", "1", "--burst", "1")
        self.socket.send(post("first"))
        self.socket.send(post("early"))
        self.socket.recv(30)
        time.sleep(self.error(3004, "early").retry_after_ms / 1000)
        self.echoes()

    def test_fatal_errors_bring_their_close_codes(self):
        self.start()
        for code, close in [(1002, 4004), (1005, 4004), (2004, 4005), (9003, 4006)]:
            self.reconnect()
            self.socket.send(post("r", f"error:{code}"))
            self.error(code, "r", fatal=True)
            self.closed_with(close)

    def test_a_shutdown_is_announced(self):
        self.start()
        self.echoes()
        self.server.terminate()
        self.error(9003, "", fatal=True)
        self.closed_with(4006)
        self.assertEqual(self.server.wait(30), 0)

    def test_another_subprotocol_is_refused(self):
        self.start()
        with self.assertRaises(InvalidStatus) as refused:
            connect(self.url, subprotocols=["other"], proxy=None)
        self.assertEqual(refused.exception.response.status_code, 400)
