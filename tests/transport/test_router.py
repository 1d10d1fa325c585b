"""A real ROUTER against hand-made peers, over ipc and over CURVE."""

import asyncio
import dataclasses
import socket
import sys
from contextlib import suppress

import numpy as np
import pytest
import zmq

from bgc_async.transport.identity import Listener, Login, new_keys, user_name
from bgc_async.transport.messages import Answer, Done, Hello, Ping, encode
from bgc_async.transport.router import Router

linux_only = pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux counts a socket's bytes"
)


class Scene:
    def __init__(self, listener, logins):
        self.heard, self.context, self.peers = [], zmq.Context(), []
        self.router = Router(listener, 1 << 20, self)
        self.logins = [dataclasses.replace(one, endpoint=self.router.endpoint) for one in logins]

    def on_hello(self, link):
        self.heard.append(("hello", link.worker))

    def on_lost(self, link, reason):
        self.heard.append(("lost", link.worker, reason))

    def on_garbage(self, link, detail):
        self.heard.append(("garbage", link.worker))

    def on_notice(self, kind, worker, text):
        self.heard.append((kind, worker))

    def connect(self, login, routing_id=None, hello=encode(Hello(0))):  # noqa: B008
        peer = self.context.socket(zmq.DEALER)
        peer.reconnect_ivl, peer.sndhwm = -1, 0
        if routing_id:
            peer.routing_id = routing_id
        login.configure(peer)
        peer.connect(login.endpoint)
        # A peer that has been refused already has nowhere to send.
        with suppress(zmq.Again):
            peer.send(hello, zmq.NOBLOCK)
        self.peers.append(peer)
        return peer

    async def join(self, worker, routing_id=None):
        peer = self.connect(self.logins[worker], routing_id)
        await self.until(("hello", worker))
        return peer

    async def until(self, event):
        async with asyncio.timeout(90):
            while event not in self.heard:
                await asyncio.sleep(0.005)


@pytest.fixture(params=["ipc", "curve"])
async def scene(request, stage):
    if request.param == "ipc":
        listener = Listener(f"ipc://{stage.temporary}/main", ["a", "b"])
        logins = [Login("", user_name(number % 2), word) for number, word in enumerate("abc")]
    else:
        main, *keys = (new_keys() for _ in range(4))
        listener = Listener("tcp://127.0.0.1:*", [public for public, _ in keys[:2]], main[1])
        logins = [Login("", *pair, main[0]) for pair in keys]
    scene = Scene(listener, logins)
    yield scene
    scene.context.destroy(linger=0)
    await scene.router.aclose(patience=0)


async def test_a_routing_id_is_not_an_identity(scene):
    squatter = await scene.join(1, routing_id=b"worker-0")
    honest = await scene.join(0)
    request = asyncio.ensure_future(scene.router.links[0].request(5, encode(Ping(5))))
    squatter.send(encode(Answer(5, np.ones(1, np.uint64))))
    squatter.send(b"\xc1")
    await scene.until(("garbage", 1))
    honest.send(encode(Done(5)))
    assert await request == Done(5)
    assert ("garbage", 0) not in scene.heard


@pytest.mark.parametrize("scene", ["ipc"], indirect=True)
async def test_a_peer_cannot_supply_its_own_user_id(scene):
    def short(flags, body):
        return bytes([flags, len(body)]) + body

    def metadata(name, value):
        return bytes([len(name)]) + name + len(value).to_bytes(4) + value

    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"PLAIN".ljust(52, b"\0")
    claims = metadata(b"Socket-Type", b"DEALER") + metadata(b"User-Id", b"0")
    with socket.socket(socket.AF_UNIX) as peer:
        peer.connect(scene.router.endpoint.removeprefix("ipc://"))
        peer.sendall(greeting + short(4, b"\x05HELLO\x08worker-1\x01b"))
        for awaited, reply in [
            (b"WELCOME", short(4, b"\x08INITIATE" + claims)),
            (b"READY", short(0, encode(Hello(0)))),
        ]:
            received = b""
            while awaited not in received:
                received += peer.recv(1000)
            peer.sendall(reply)
        await scene.until(("hello", 1))
    assert ("hello", 0) not in scene.heard


async def test_a_stranger_is_refused(scene):
    scene.connect(scene.logins[2])
    await scene.until(("stranger", None))
    assert not scene.router.links


async def test_another_wire_version_is_told_so(scene):
    peer = scene.connect(scene.logins[0], hello=encode(Hello(0), version=1))
    await scene.until(("incompatible", 0))
    assert peer.poll(90_000)
    assert b"wire version 1" in peer.recv()
    assert not scene.router.links


async def test_replays_and_unasked_replies_convict_nobody_but_a_flood_is_cut(scene):
    peer = await scene.join(0)
    for _ in range(100):
        peer.send(encode(Done(1)))
    await scene.until(("lost", 0, "it sent a flood of messages"))
    assert ("garbage", 0) not in scene.heard


@linux_only
@pytest.mark.parametrize("size", [0, 1 << 16])
async def test_an_overlong_multipart_message_is_cut_while_it_arrives(scene, size):
    peer, frame = await scene.join(0), bytes(size)
    for _ in range(8000 if size else 400_000):
        peer.send(frame, zmq.SNDMORE, copy=False)
    peer.send(b"")
    await scene.until(("lost", 0, "it sent more than it was asked for"))
    await scene.join(1)


async def test_an_oversize_frame_closes_the_connection(scene):
    peer = await scene.join(0)
    # Or else the count of its bytes may cut it first.
    scene.router.links[0].allow(4 << 20)
    peer.send(bytes(2 << 20))
    await scene.until(("lost", 0, "it disconnected"))


async def test_idle_connections_cannot_crowd_out_a_worker(scene):
    scheme, _, address = scene.router.endpoint.partition("://")
    crowd = [
        socket.socket(socket.AF_UNIX if scheme == "ipc" else socket.AF_INET) for _ in range(150)
    ]
    for idle in crowd:
        idle.connect(address if scheme == "ipc" else ("127.0.0.1", int(address.split(":")[1])))
    await scene.join(0)
    crowd[0].settimeout(90)
    while crowd[0].recv(100):
        pass
    for idle in crowd:
        idle.close()
    assert list(scene.router.links) == [0]
