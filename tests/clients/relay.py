"""A relay with the habits of Sovereign's Go relay, for the gateway to stand in front of.

It prints its port and then one JSON line for each thing that it sees. A conversation's id is a command.
A push counts as delivered once it is queued, and a user as offline once any socket of theirs has ended.
"""

import asyncio
import json
import logging
import sys
import uuid
from http import HTTPStatus

import messages_pb2 as pb
from google.protobuf.message import DecodeError
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

QUEUE_LENGTH = 256
# By user: the session of the latest login, and the pushes that wait for the next one.
online, stored = {}, {}
# The members of each group, by its id.
groups = {}


def report(**event):
    print(json.dumps(event), flush=True)


def envelope(of_type, payload, request_id=""):
    return pb.Envelope(type=of_type, request_id=request_id, payload=payload.SerializeToString()).SerializeToString()


def push(number, size):
    return envelope(pb.MESSAGE_RECEIVE, pb.MessageReceive(message_id=str(number), encrypted_payload=bytes(size)))


def deliver(user, message):
    if user in online:
        online[user].send(message)
    else:
        stored.setdefault(user, []).append(message)


class Session:
    def __init__(self, socket):
        self.socket = socket
        self.queue = asyncio.Queue(QUEUE_LENGTH)
        self.user = None

    def send(self, message):
        try:
            self.queue.put_nowait(message)
        except asyncio.QueueFull:
            report(dropped=True)

    def error(self, code, request_id=""):
        self.send(envelope(pb.ERROR, pb.Error(code=code, message="from the relay"), request_id))

    async def write(self):
        while True:
            await self.socket.send(await self.queue.get())
            self.queue.task_done()

    async def expect_login(self):
        await asyncio.sleep(10)
        if self.user is None:
            await self.socket.close(4001)

    async def read(self):
        async for message in self.socket:
            if isinstance(message, str):
                return await self.socket.close(1003)
            try:
                request = pb.Envelope.FromString(message)
            except DecodeError:
                self.error(3001)
                continue
            if not request.request_id.startswith("load"):
                report(type=request.type, id=request.request_id)
            try:
                await self.handle(request, message)
            except DecodeError:
                self.error(3001, request.request_id)

    async def handle(self, request, message):
        if request.type == pb.AUTH_REQUEST:
            await self.log_in(pb.AuthRequest.FromString(request.payload).username, request.request_id)
        elif request.type == pb.AUTH_RESPONSE:
            self.user = "passkey-user"
            self.send(envelope(pb.AUTH_SUCCESS, pb.AuthSuccess(session_token="secret-new", user_id=self.user), request.request_id))
        elif request.type == pb.AUTH_REGISTER_RESPONSE:
            self.user = "new-user"
            success = pb.AuthRegisterSuccess(session_token="secret-new", user_id=self.user)
            self.send(envelope(pb.AUTH_REGISTER_SUCCESS, success, request.request_id))
        elif self.user is None:
            self.error(3002, request.request_id)
        elif request.type == pb.GROUP_CREATE:
            group = f"group-{len(groups)}"
            groups[group] = [self.user, *pb.GroupCreate.FromString(request.payload).member_ids]
            self.send(envelope(pb.GROUP_CREATED, pb.GroupCreated(conversation_id=group), request.request_id))
        elif request.type == pb.MESSAGE_SEND:
            post = pb.MessageSend.FromString(request.payload)
            if post.conversation_id in groups:
                self.post(post, request.request_id)
            else:
                await self.obey(post.conversation_id.split(), request.request_id, message)
        elif request.type == pb.MESSAGE_ACK:
            pass
        elif request.type == pb.PING:
            self.send(envelope(pb.PONG, pb.Pong.FromString(request.payload), request.request_id))
        else:
            self.error(3001, request.request_id)

    async def log_in(self, username, request_id):
        await asyncio.sleep(0.05)
        if not username.startswith("secret-"):
            answer = (pb.AUTH_CHALLENGE, pb.AuthChallenge()) if username else (pb.AUTH_ERROR, pb.AuthError(error_code=1001))
            return self.send(envelope(*answer, request_id))
        self.user = username.removeprefix("secret-")
        if self.user == "has-backlog":
            self.send(push(0, 10))
            await asyncio.sleep(0.05)
        self.send(envelope(pb.AUTH_SUCCESS, pb.AuthSuccess(user_id=self.user), request_id))
        online[self.user] = self
        for message in stored.pop(self.user, []):
            self.send(message)

    def post(self, post, request_id):
        members = groups[post.conversation_id]
        if self.user not in members:
            return self.error(4001, request_id)
        message = pb.MessageReceive(message_id=str(uuid.uuid4()), encrypted_payload=post.encrypted_payload)
        self.send(envelope(pb.MESSAGE_RECEIVE, message, request_id))
        for member in set(members) - {self.user}:
            deliver(member, envelope(pb.MESSAGE_RECEIVE, message))

    async def obey(self, command, request_id, message):
        match command:
            case ["backlog", count, size]:
                for number in range(int(count)):
                    self.send(push(number, int(size)))
                    await asyncio.sleep(0.001)
                report(backlog="sent")
            case ["to", user, first, end, size]:
                for number in range(int(first), int(end)):
                    deliver(user, push(number, int(size)))
                self.send(message)
            case ["size", size]:
                self.send(envelope(pb.MESSAGE_RECEIVE, pb.MessageReceive(encrypted_payload=bytes(int(size))), request_id))
            case ["fragments"]:
                self.send([message[:3], message[3:]])
            case ["close", code, *error]:
                for number in error:
                    self.error(int(number))
                await self.queue.join()
                await self.socket.close(int(code))
            case _:
                self.send(message)


async def connection(socket):
    if socket.subprotocol != "sovereign.v1":
        return await socket.close(1008)
    session = Session(socket)
    helpers = [asyncio.create_task(session.write()), asyncio.create_task(session.expect_login())]
    try:
        await session.read()
    except ConnectionClosed:
        pass
    online.pop(session.user, None)
    for helper in helpers:
        helper.cancel()
    await asyncio.gather(*helpers, return_exceptions=True)
    if session.user:
        report(left=session.user, code=socket.close_code)


def route(socket, request):
    if request.path.startswith("/admin/"):
        return socket.respond(HTTPStatus.OK, "admin page")
    if "X-Forwarded-For" in request.headers:
        report(path=request.path, headers=[(name.lower(), value) for name, value in request.headers.raw_items()])
    if "refuse=" in request.path:
        return socket.respond(HTTPStatus(int(request.path[-3:])), "")


def choose(_, offered):
    return "sovereign.v1" if "sovereign.v1" in offered else None


async def main():
    # After a freeze it finds handshakes that the gateway has given up on.
    logging.disable(logging.ERROR)
    options = dict(select_subprotocol=choose, process_request=route, max_size=65536, ping_interval=None, compression=None)
    async with serve(connection, "127.0.0.1", int(sys.argv[1]), backlog=1024, **options) as server:
        print(server.sockets[0].getsockname()[1], flush=True)
        await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
