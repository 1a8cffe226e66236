"""Connects a group of MQTT devices to their broker."""

import asyncio
from collections import defaultdict
from typing import Any

from mflqr.bridges.driver import Device, Site
from mflqr.bridges.mqtt.commands import Commands
from mflqr.bridges.mqtt.table import Message, MqttTable, Signal, check_table, filled
from mflqr.bridges.mqtt.topics import Topics
from mflqr.problem.schema import validated
from mflqr_protocol import Frame, Via
from mflqr_protocol.mqtt_session import Publisher, Session
from mflqr_protocol.security import check


async def connect(given: dict[str, Any], key: str, site: Site) -> list[Device]:
    table = validated(MqttTable, given, key)
    check_table(table, key, site)
    check(table.broker, security := site.problem.security(table.security))
    sensors = {device: Topics(device, table, site) for device in table.devices}
    readers: dict[str, list[Topics | Commands]] = defaultdict(list)
    for sensor in sensors.values():
        for topic in set(sensor.topics.values()):
            readers[topic].append(sensor)
    broker = (Session if site.shadow else Publisher)(table.broker, security, sorted(readers), patience=site.watchdog)

    # A broker's ACL may refuse these further topics.
    needed = set(readers)
    commands = {}
    for device, sensor in sensors.items():
        if sensor.will is not None:
            readers[sensor.will].append(sensor)
        if isinstance(broker, Publisher):
            commands[device] = Commands(device, table, broker, sensor, site)
    for actuator in commands.values():
        for topic in actuator.topics:
            readers[topic].append(actuator)
    for topic in readers.keys() - needed:  # on a topic that commands several devices, each would hear the others
        if isinstance(readers[topic][0], Topics) or len(readers[topic]) == 1:
            broker.hints.append(topic)
    if all(table.signals[name].on_change for name in site.measured) and sensors[table.devices[0]].will is None:
        site.tell(f"warning: in {key} every reading is `on_change`, and there is no `will`, so no death is noticed")

    def deliver(frames: list[Frame], more: bool) -> None:
        for frame in frames:
            for reader in readers.get(topic := frame.address.decode(), ()):
                reader.take(topic, frame.payload, frame.via is Via.RETAINED)

    def news(text: str) -> None:
        if not broker.connected:
            for sensor in sensors.values():
                sensor.forget()
        site.tell(f"{table.broker}: {text}")

    await broker.open(deliver, news)
    site.closing.push_async_callback(broker.close)
    if isinstance(broker, Publisher) and table.keepalive is not None:
        site.closing.callback(asyncio.create_task(_keep_alive(broker, table.keepalive, table.devices)).cancel)
    first_input = table.signals.get(site.inputs[0], Signal())
    place = first_input.command or table.signals[site.measured[0]].topic or ""
    return [Device(filled(place, device), broker, sensors[device], commands.get(device)) for device in table.devices]


async def _keep_alive(broker: Publisher, message: Message, devices: list[str]) -> None:
    while True:
        for topic, payload in {(filled(message.topic, each), filled(message.payload, each)) for each in devices}:
            broker.publish(topic, payload.encode())
        await asyncio.sleep(message.every)
