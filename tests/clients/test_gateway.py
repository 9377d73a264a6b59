"""The gateway between clients and a relay that are both built on `websockets`."""

import asyncio
import contextlib
import json
import os
import signal
import sys
import tempfile
import unittest
from asyncio.subprocess import PIPE

import messages_pb2 as pb
import relay
from relay import envelope, push
from test_python import post
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

PATIENCE = 60


def login(token):
    return envelope(pb.AUTH_REQUEST, pb.AuthRequest(username=token), "login")


async def receive(client):
    return pb.Envelope.FromString(await asyncio.wait_for(client.recv(), PATIENCE))


async def eventually(find):
    async with asyncio.timeout(PATIENCE):
        while not (found := find()):
            await asyncio.sleep(0.01)
    return found


class Gateway(unittest.IsolatedAsyncioTestCase):
    async def spawn(self, *command, **pipes):
        process = await asyncio.create_subprocess_exec(*command, stdout=PIPE, **pipes)

        async def stop():
            if process.returncode is None:
                process.kill()
            await process.wait()

        self.addAsyncCleanup(stop)
        return process, (await process.stdout.readline()).decode().split()[-1]

    def collect(self, stream, parse):
        lines = []

        async def read():
            async for line in stream:
                lines.append(parse(line))

        self.addCleanup(asyncio.create_task(read()).cancel)
        return lines

    async def start_relay(self, port="0"):
        self.relay, self.port = await self.spawn(sys.executable, relay.__file__, port)
        self.events = self.collect(self.relay.stdout, json.loads)

    async def start(self, *flags):
        asyncio.get_running_loop().set_debug(False)
        await self.start_relay()
        await self.start_gateway(*flags)

    async def start_gateway(self, *flags):
        upstream = ["--upstream", f"ws://127.0.0.1:{self.port}/ws", "--listen", "127.0.0.1:0", "--log", "trace"]
        self.gateway, self.url = await self.spawn(os.environ["SOVEREIGN_GATEWAY"], *upstream, *flags, stderr=PIPE)
        self.log = self.collect(self.gateway.stderr, bytes.decode)

    async def connect(self, query="", **options):
        client = await connect(self.url + query, subprotocols=["sovereign.v1"], proxy=None, ping_interval=None, **options)
        self.addCleanup(client.transport.abort)
        return client

    async def user(self, name, **options):
        client = await self.connect(**options)
        await client.send(login(f"secret-{name}"))
        self.assertEqual((await receive(client)).type, pb.AUTH_SUCCESS)
        return client

    async def status(self, path):
        host, port = self.url.split("/")[2].split(":")
        reader, writer = await asyncio.open_connection(host, port)
        writer.write(f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        answer = await reader.read()
        writer.close()
        return int(answer.split()[1])

    async def refusal(self, query=""):
        with self.assertRaises(InvalidStatus) as refused:
            await self.connect(query)
        return refused.exception.response

    def seen(self, key):
        return [event for event in self.events if key in event]

    async def error(self, client, code, request_id="", fatal=False):
        answer = await receive(client)
        error = pb.Error.FromString(answer.payload)
        self.assertEqual((answer.type, answer.request_id, error.code, error.fatal), (pb.ERROR, request_id, code, fatal))
        return error

    async def closed_with(self, client, code):
        with self.assertRaises(ConnectionClosed) as closed:
            await receive(client)
        self.assertEqual(closed.exception.rcvd.code, code)

    async def echoes(self, client, message=post("next")):
        await client.send(message)
        self.assertEqual(await asyncio.wait_for(client.recv(), PATIENCE), message)

    async def test_the_handshake_is_passed_on_with_a_true_address(self):
        await self.start()
        sent = [("origin", "https://app.example"), ("authorization", "Bearer secret-a"), ("cookie", "a=secret-b"), ("cookie", "c=d")]
        forged = [("x-forwarded-for", "192.0.2.1"), ("x-real-ip", "192.0.2.1")]
        client = await self.connect("?token=secret-c&x=%20", additional_headers=sent + forged, local_addr=("127.0.0.2", 0))
        [request] = await eventually(lambda: self.seen("path"))
        self.assertEqual(request["path"], "/ws?token=secret-c&x=%20")
        passed = [tuple(header) for header in request["headers"] if not header[0].startswith(("sec-", "conn", "upg", "user-", "via"))]
        host = self.url.split("/")[2]
        added = [("host", host), ("x-forwarded-for", "127.0.0.2"), ("x-forwarded-host", host), ("x-forwarded-proto", "http")]
        self.assertEqual(sorted(passed), sorted(sent + added))
        for theirs, ours in [(401, 401), (403, 403), (429, 429), (404, 503), (500, 503)]:
            self.assertEqual((await self.refusal(f"?secret-d&refuse={theirs}")).status_code, ours)
        self.assertEqual([await self.status(path) for path in ["/admin/", "/ws/../admin/", "/readyz"]], [404, 404, 200])

        await client.send(login("secret-ada"))
        await receive(client)
        await client.close(4321)
        self.assertEqual(await eventually(lambda: self.seen("left")), [{"left": "ada", "code": 4321}])
        await eventually(lambda: "4321" in "".join(self.log))
        self.assertNotIn("secret", "".join(self.log))

    async def test_mistakes_and_heartbeats_never_reach_the_relay(self):
        await self.start("--pace", "0s", "--rate", "1", "--burst", "10")
        client = await self.user("ada")
        for message, code, request_id in [
            (b"\xff", 3005, ""),
            ("text", 3005, ""),
            (pb.Envelope(type=999, request_id="a").SerializeToString(), 3002, "a"),
            (pb.Envelope(type=pb.MESSAGE_SEND, request_id="b", payload=b"\xff").SerializeToString(), 3001, "b"),
            (post("c", body=bytes(70_000)), 3003, "c"),
        ]:
            await client.send(message)
            await self.error(client, code, request_id)
        await client.send(envelope(pb.PONG, pb.Pong(), "d"))
        await client.send(envelope(pb.PING, pb.Ping(), "e"))
        self.assertEqual((await receive(client)).type, pb.PONG)
        served = 0
        await client.send(post("f"))
        while (await receive(client)).type != pb.ERROR:
            served += 1
            await client.send(post("f"))
        await client.close()
        await eventually(lambda: self.seen("left"))
        self.assertEqual([event["id"] for event in self.seen("id")], ["login"] + ["f"] * served)

    async def test_envelopes_pass_intact_up_to_the_upstreams_own_limit(self):
        await self.start()
        client = await self.user("ada")
        await self.echoes(client, b"\x78\x01" + post("unknown fields") + b"\x82\x01\x02hi")
        await self.echoes(client, post("r", "fragments"))
        await client.send(post("a little over", "size 65550"))
        self.assertGreater(len((await receive(client)).payload), 65_536)
        await client.send(post("far over", "size 200000"))
        await self.error(client, 9001, "far over")
        await self.echoes(client)

    async def test_every_way_to_log_in_serves_the_message_behind_it(self):
        await self.start()
        passkey = envelope(pb.AUTH_RESPONSE, pb.AuthResponse(), "")
        register = envelope(pb.AUTH_REGISTER_RESPONSE, pb.AuthRegisterResponse(), "r")
        for messages, answers in [
            ([login("ada"), passkey], [pb.AUTH_CHALLENGE, pb.AUTH_SUCCESS, pb.MESSAGE_SEND]),
            ([register], [pb.AUTH_REGISTER_SUCCESS, pb.MESSAGE_SEND]),
            ([login("secret-has-backlog")], [pb.MESSAGE_RECEIVE, pb.AUTH_SUCCESS, pb.MESSAGE_SEND]),
            ([login("")], [pb.AUTH_ERROR, pb.ERROR]),
        ]:
            client = await self.connect()
            for message in [*messages, post("behind")]:
                await client.send(message)
            self.assertEqual([(await receive(client)).type for _ in answers], answers)

    async def test_a_users_sixth_connection_closes_the_oldest(self):
        await self.start()
        devices = [await self.user("ada") for _ in range(6)]
        await self.closed_with(devices[0], 4003)
        self.assertEqual(await eventually(lambda: self.seen("left")), [{"left": "ada", "code": 1001}])

    async def test_a_backlog_waits_in_the_gateway_for_a_slow_client(self):
        await self.start()
        client = await self.user("ada", max_queue=1)
        await client.send(post("r", "backlog 1000 8000"))
        await eventually(lambda: self.seen("backlog"))
        for number in range(1000):
            self.assertEqual(await client.recv(), push(number, 8000))
        self.assertEqual(self.seen("dropped"), [])

    async def test_a_client_that_cannot_keep_up_is_closed_and_misses_nothing_before_that(self):
        await self.start("--max-queued-bytes", "1MiB")
        client = await self.user("ada", max_queue=1)
        await client.send(post("r", "backlog 1000 16000"))
        await eventually(lambda: any("1008" in line for line in self.log))
        with self.assertRaises(ConnectionClosed) as closed:
            for number in range(1000):
                self.assertEqual(await client.recv(), push(number, 16000))
        self.assertEqual(closed.exception.rcvd.code, 1008)

    async def test_a_close_code_is_passed_on_behind_its_error(self):
        await self.start()
        for command, errors, code in [
            ("close 4005", [(2004, True)], 4005),
            ("close 4004 1005", [(1005, False), (1005, True)], 4004),
            ("close 4001", [], 4001),
            ("close 3456", [], 3456),
        ]:
            client = await self.user("ada")
            await client.send(post("r", command))
            for error, fatal in errors:
                await self.error(client, error, fatal=fatal)
            await self.closed_with(client, code)

    async def test_a_quiet_relay_is_not_dead_and_a_backlog_of_acks_passes(self):
        await self.start("--upstream-timeout", "4s")
        client = await self.user("ada")
        await asyncio.sleep(5)
        for _ in range(2000):
            await client.send(envelope(pb.MESSAGE_ACK, pb.MessageAck(message_id="m"), "load"))
        await self.echoes(client)

    async def chat_until_closed(self, client):
        """Every reply must be the right one, until the fatal error. Returns the wait that it asks for."""
        for number in range(100_000):
            with contextlib.suppress(ConnectionClosed):
                await client.send(post(f"load-{number}"))
            answer = await receive(client)
            if answer.type == pb.ERROR:
                break
            self.assertEqual(answer.request_id, f"load-{number}")
            await asyncio.sleep(0.1)
        error = pb.Error.FromString(answer.payload)
        self.assertEqual((error.code, error.fatal, number > 0), (9003, True, True))
        await self.closed_with(client, 4006)
        return error.retry_after_ms

    async def test_the_relay_is_killed_frozen_and_restarted_under_load(self):
        await self.start("--upstream-timeout", "3s")
        for fault in [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM]:
            clients = await asyncio.gather(*(self.user(f"user-{number}") for number in range(100)))
            chats = asyncio.gather(*map(self.chat_until_closed, clients))
            await asyncio.sleep(1)
            self.relay.send_signal(fault)
            waits = await chats
            self.assertTrue(1000 <= min(waits) < 4000 and 7000 < max(waits) <= 10_000, waits)
            self.assertIn("Retry-After", (await self.refusal()).headers)
            self.assertEqual([(await self.refusal()).status_code, await self.status("/readyz"), await self.status("/healthz")], [503, 503, 200])

            if fault == signal.SIGSTOP:
                self.relay.send_signal(signal.SIGCONT)
            else:
                await self.relay.wait()
                await self.start_relay(self.port)
            async with asyncio.timeout(PATIENCE):
                while await self.status("/readyz") != 200:
                    await asyncio.sleep(0.1)
        await self.echoes(await self.user("ada"))

    async def start_keeping(self):
        folder = self.enterContext(tempfile.TemporaryDirectory())
        flags = ["--redeliver", "1h", "--one-socket-per-user", "--state-file", f"{folder}/state"]
        await self.start(*flags)
        return flags

    async def send_to_ada(self, first, end, size=10):
        sender = await self.user("bob")
        await self.echoes(sender, post("r", f"to ada {first} {end} {size}"))
        await sender.close()

    async def acknowledge(self, client, numbers):
        for number in numbers:
            message_id = pb.MessageReceive.FromString((await receive(client)).payload).message_id
            self.assertEqual(message_id, str(number))
            await client.send(envelope(pb.MESSAGE_ACK, pb.MessageAck(message_id=message_id), "load"))

    async def test_a_reset_during_a_backlog_loses_nothing(self):
        await self.start_keeping()
        await self.send_to_ada(0, 200, 8000)
        phone = await self.user("ada", max_queue=1)
        await self.acknowledge(phone, range(5))
        await phone.send(post("behind the acks"))
        await eventually(lambda: any(event["id"] == "behind the acks" for event in self.seen("id")))
        phone.transport.abort()
        await self.acknowledge(await self.user("ada"), range(5, 200))

    async def test_a_restart_during_a_backlog_loses_nothing(self):
        flags = await self.start_keeping()
        await self.send_to_ada(0, 200, 8000)
        await self.user("ada", max_queue=1)
        self.gateway.terminate()
        self.assertEqual(await self.gateway.wait(), 0)
        await self.start_gateway(*flags)
        await self.acknowledge(await self.user("ada"), range(200))

    async def test_a_phone_still_hears_when_its_old_socket_ends(self):
        await self.start_keeping()
        old, new = await self.user("ada"), await self.user("ada")
        old.transport.abort()
        await asyncio.sleep(1)
        await self.send_to_ada(0, 3)
        await self.acknowledge(new, range(3))

    async def test_what_is_sent_to_a_banned_user_waits_for_the_bans_end(self):
        settings = self.enterContext(tempfile.NamedTemporaryFile("w"))
        print('ban_duration = "3s"', file=settings, flush=True)
        await self.start("--redeliver", "1h", "--pace", "0s", "--config", settings.name)
        flooder = await self.user("ada")
        with contextlib.suppress(ConnectionClosed):
            for _ in range(1000):
                await flooder.send(post("load"))
            while True:
                await receive(flooder)
        await eventually(lambda: self.seen("left"))
        await self.send_to_ada(0, 20)
        refused = await self.connect()
        await refused.send(login("secret-ada"))
        self.assertEqual((await receive(refused)).type, pb.AUTH_ERROR)
        await asyncio.sleep(3)
        await self.acknowledge(await self.user("ada"), range(20))
