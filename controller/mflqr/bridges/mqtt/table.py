"""The table that describes a group of MQTT devices."""

from mflqr.bridges.driver import Site
from mflqr.bridges.mqtt.payloads import rendered
from mflqr.errors import ProblemError
from mflqr.problem.schema import Flag, Labels, Positive, SecurityTable, Table


class Signal(Table):
    """The signal is `scale` times the published number, plus `offset`."""

    topic: str | None = None
    path: str = ""  # into its JSON, as in ENERGY.Power or values[0]
    on_change: Flag = False  # it is published only when it changes, so it holds while its device is there
    command: str | None = None  # the topic that sets an input
    template: str = "{value}"
    scale: float = 1.0
    offset: float = 0.0


class Message(Table):
    topic: str
    payload: str = ""
    every: Positive = 30.0  # seconds, for a keep-alive


class MqttTable(Table):
    broker: str
    devices: Labels  # each stands for {device} in topics and payloads
    signals: dict[str, Signal]
    stale: Positive | None = None  # seconds
    take: Message | None = None  # before the first input
    release: Message | None = None  # hands the device back
    keepalive: Message | None = None
    will: str | None = None  # the topic on which a device is said to be online or offline; left out, the usual one
    security: SecurityTable = SecurityTable()


def filled(text: str, device: str) -> str:
    return text.replace("{device}", device)


def check_table(table: MqttTable, key: str, site: Site) -> None:
    if not table.broker.startswith("mqtt"):
        raise ProblemError(f"{key}.broker must look like mqtt://host:port or mqtts://host:port")
    site.check_names(f"{key}.signals", table.signals, (*site.measured, *site.inputs))
    topics = [message.topic for message in (table.take, table.release, table.keepalive) if message]
    topics += [table.will] if table.will is not None else []
    for name, signal in table.signals.items():
        needed = "command" if name in site.inputs and not site.shadow else "topic"
        if not getattr(signal, needed):
            raise ProblemError(f"{key}.signals.{name}.{needed} is missing")
        if signal.scale == 0:
            raise ProblemError(f"{key}.signals.{name} has a scale of 0")
        try:
            rendered(signal.template, 1234.5)
        except ValueError:
            raise ProblemError(f"{key}.signals.{name}.template needs {{value}}, or one like {{value:.1f}}") from None
        topics += filter(None, (signal.topic, signal.command))
    for topic in (*topics, *table.devices):
        if not topic or set(topic) & set("+#\0"):
            raise ProblemError(f"{key} has {topic!r}; a topic cannot be empty or hold a wildcard, so use {{device}}")
