"""The baselines for round trips, each run as a process: they send back the bytes that they get."""

import asyncio
import socket
import sys

import paho.mqtt.client as paho
import zmq


def router(url):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as end:
        end.bind(url)
        print("ready", flush=True)
        while True:
            end.send_multipart(end.recv_multipart())


def paho_client(port, topic, on_message):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    subscribed = []
    client.on_message, client.on_subscribe = on_message, lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(topic)
    while not subscribed:
        client.loop()
    return client


async def bare_law(url):
    """The least that any such controller must do: mflqr's link and codec around u = F x + F̄ x̄, with no check."""
    import numpy as np

    from mflqr_protocol import Codec
    from mflqr_protocol.link import controller_link
    from mflqr_protocol.security import Security

    codec, F = Codec(3, 2, 30), np.zeros((3, 2))
    link = controller_link(url, codec.max_frame, Security(), False)

    def answer(frames, more):
        for frame in frames:
            state = codec.read(frame)
            link.send(frame.address, codec.answer(state, state.x.dot(F) + state.x.mean(axis=0).dot(F), 0))

    await link.open(answer, print)
    print("ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    if sys.argv[2:] == ["law"]:
        asyncio.run(bare_law(sys.argv[1]))
    elif sys.argv[1].isdigit():
        echo = paho_client(
            int(sys.argv[1]), "echo/state/+", lambda own, _, got: own.publish("echo/input/0", got.payload)
        )
        print("ready", flush=True)
        echo.loop_forever()
    else:
        router(sys.argv[1])
