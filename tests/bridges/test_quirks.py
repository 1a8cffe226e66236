"""What real devices do, on mocks. The bridge's agents run in this process, on a clock that jumps."""

import json

import pytest

from kit.brokers import Client
from kit.site import on_a_jumping_clock

SLOW = {"link": {"period": 5.0}}
HOUR = 720  # of those ticks
ON_CHANGE = {"topic": "shelly/events/rpc", "path": "params.tank:0.level", "on_change": True}
SET = {"command": "shelly/set"}


@pytest.mark.parametrize(
    ("kind", "group", "refresh", "writes"),
    [
        ("704", {"revert": 120}, None, 60),
        ("124", {"revert": 120}, None, 60),
        ("123", {"revert": 0}, None, 0),
        ("modbus", {}, None, 0),
        ("modbus", {}, 60, 60),
        ("mqtt", {"stale": 1e4}, None, 0),
    ],
)
@on_a_jumping_clock
async def test_an_hour_of_steady_input_makes_only_the_writes_that_a_timer_needs(site, kind, group, refresh, writes):
    site.with_devices(kind, agents=1)
    async with site.by_hand(group, **SLOW, bridge={"refresh": refresh} if refresh else {}) as hand:
        await hand.until(lambda _: site.tanks.power[0] == 9, 9.0)
        before = site.far_end.writes
        for tick in range(HOUR):
            await hand.tick(9.0 + 1e-5 * (tick % 2))  # less than any of them can store
        assert site.far_end.writes - before == pytest.approx(writes, abs=writes and 1)
        assert site.tanks.power[0] == 9


@pytest.mark.parametrize("kind", ["704", "modbus"])
@on_a_jumping_clock
async def test_a_device_that_restarts_under_a_steady_input_is_written_again(site, kind):
    (unit,) = site.with_devices(kind, agents=1).units
    at_first = dict(unit.words)
    async with site.by_hand({"revert": 0} if kind == "704" else {}) as hand:
        for _ in range(3):
            await hand.tick(9.0)
        unit.write(at_first)
        await hand.tick(9.0)
        assert site.tanks.power[0] == 9


@pytest.mark.parametrize(("maker", "times"), [("SMA", 1), ("", 1), ("Fronius", 10)])
@on_a_jumping_clock
async def test_the_switch_of_a_ceiling_is_written_once_except_on_a_fronius(site, maker, times):
    (unit,) = site.with_devices("123", agents=1, maker=maker).units
    async with site.by_hand() as hand:
        for power in range(1, 11):
            await hand.tick(power)
        assert (site.far_end.written[unit.address_of("WMaxLim_Ena")], site.tanks.power[0]) == (times, 10)


@pytest.mark.parametrize(("shown", "watts", "left"), [(0, 3680, 100), (0, 0, 100), (10, 3680, 100), (70, 3680, 70)])
@on_a_jumping_clock
async def test_a_ceiling_that_may_not_be_in_force_is_not_restored(site, shown, watts, left):
    (unit,) = site.with_devices("123", agents=1).units
    unit["WMaxLimPct"], unit["WMaxLim_Ena"], read = shown, 1, unit.read
    unit.read = lambda: read() | {unit.address_of("W"): watts}
    async with site.by_hand() as hand:
        await hand.tick(9.0)
        await hand.end()
        assert (unit["WMaxLimPct"], site.far_end.written[unit.address_of("WMaxLim_Ena")]) == (left, 0)
        assert hand.has_said("may not be in force") == (left == 100)


@on_a_jumping_clock
async def test_a_ceiling_of_nothing_in_the_state_file_of_the_last_release_is_not_restored(site):
    (unit,) = site.with_devices("123", agents=1).units
    unit["WMaxLimPct"], unit["WMaxLim_Ena"] = 45, 1
    async with site.by_hand() as hand:
        points = [{"WMaxLimPct": 0.0}, {"WMaxLim_Ena": 1.0}, {"WMaxLimPct_RvrtTms": 0.0}]
        hand.custody.found[site.far_end.address.removesuffix("-1")] = {"model": 123, "points": points}
        await hand.end()
        assert unit["WMaxLimPct"] == 100


@pytest.mark.parametrize("code", [1, 2])
@pytest.mark.parametrize("kind", ["124", "modbus"])
@on_a_jumping_clock
async def test_a_unit_that_refuses_function_16_is_driven(site, kind, code):
    site.with_devices(kind, agents=1, refuses_16=code)
    async with site.by_hand() as hand:
        await hand.tick(9.0)
        assert site.tanks.power[0] == 9
        await hand.end()
        assert site.tanks.power[0] == 0


@on_a_jumping_clock
async def test_an_sma_with_no_battery_and_a_register_that_cannot_be_read_is_driven_by_its_ceiling(site):
    (unit,) = site.with_devices("solar", agents=1).units
    unit["WChaMax"] = 0xFFFF
    site.far_end._unreadable = {unit.address_of("Conn_WinTms"), unit.address_of("WMaxLimPct_RvrtTms")}
    async with site.by_hand({"rating": 20_000, "points": {"level": "802.SoC"}}) as hand:
        assert all([await hand.tick(9.0) for _ in range(3)])
        assert (unit["WMaxLimPct"], unit["StorCtl_Mod"]) == (45, 0)
        assert hand.has_said("has no timer of its own")


@pytest.mark.parametrize("failing", [range(4, 5), range(4, 12)])
@on_a_jumping_clock
async def test_a_failure_during_discovery_leaves_no_partial_map(site, failing):
    (unit,) = site.with_devices("hybrid", agents=1, busy=lambda request: 4 * (request in failing)).units
    async with site.by_hand() as hand:
        await hand.until(lambda _: site.tanks.power[0] == 9, 9.0)
        assert (unit["StorCtl_Mod"], unit["WMaxLim_Ena"]) == (3, 0)


@on_a_jumping_clock
async def test_a_fronius_may_charge_from_the_grid_while_it_is_driven_and_its_power_is_the_batterys(site):
    (unit,) = site.with_devices("hybrid", agents=1, maker="Fronius").units
    unit["DCW1"], unit["DCW3"], found = 5000, 2900, unit.settings
    async with site.by_hand() as hand:
        await hand.tick(3.0)
        assert unit["ChaGriSet"] == 0
        await hand.tick(-3.0)
        assert (unit["ChaGriSet"], (await hand.tick(-3.0)).u.item()) == (1, -2.9)
        await hand.end()
        assert unit.settings == found


@pytest.mark.parametrize(
    ("register", "words", "is_a_gap"),
    [
        ({"type": "uint32"}, (0xFFFF, 0xFFFF), True),
        ({"type": "int32"}, (0x8000, 0), True),
        ({"type": "uint64", "address": 100}, (0xFFFF,) * 4, True),
        ({"type": "int32"}, (0xFFFF, 0xFFFF), False),
        ({"type": "int32", "none": [-1]}, (0xFFFF, 0xFFFF), True),
        ({"type": "uint16", "none": []}, (0xFFFF,), False),
    ],
)
@on_a_jumping_clock
async def test_a_register_with_no_value_is_a_gap(site, register, words, is_a_gap):
    (unit,) = site.with_devices("modbus", agents=1).units
    unit.read = lambda: unit.words | dict(enumerate(words, 100))
    signals = site.tables["bridge"]["devices"][0]["signals"] | {"level": {"address": 100} | register}
    async with site.by_hand({"signals": signals}) as hand:
        assert (await hand.tick() is None) == is_a_gap


@pytest.mark.parametrize("safe", [{}, {"safe": 0}])
@on_a_jumping_clock
async def test_a_device_that_refuses_its_input_is_asked_less_and_less_often(site, safe):
    (unit,) = site.with_devices("modbus", agents=1).units
    write = unit.write
    unit.write = lambda words: not words.get(200) and write(words)
    async with site.by_hand(link={"period": 0.1}, bridge=safe) as hand:
        for _ in range(600):
            await hand.tick(9.0)
        assert site.far_end.writes <= 3 * 6  # it is tried after 0, 1, 3, 7, 15 and 31 s
        unit.write = write
        await hand.until(lambda _: site.tanks.power[0] == 9, 9.0)


@on_a_jumping_clock
async def test_a_second_bridge_on_the_same_registers_is_noticed(site):
    site.with_devices("modbus", agents=1, shared=True)
    async with site.by_hand() as one, site.by_hand() as other:
        for power in range(1, 20):
            await one.tick(power)
        assert not one.has_said("another controller")
        for power in range(1, 10):
            await other.tick(-power)
            await one.tick(power)
        assert one.has_said("another controller may drive it")
        assert other.has_said("another controller may drive it")


@on_a_jumping_clock
async def test_a_second_bridge_on_the_same_topics_is_noticed(site):
    site.with_devices("mqtt", agents=1)
    async with site.by_hand({"stale": 1e4}) as one, site.by_hand({"stale": 1e4}) as other:
        await one.until(lambda _: site.tanks.power[0] == 9, 9.0)
        assert not one.has_said("another controller")
        await other.until(lambda _: site.tanks.power[0] == 5, 5.0)
        await one.until(lambda _: one.has_said("another controller may drive it"), 9.0)


@on_a_jumping_clock
async def test_a_dimmer_that_was_off_is_not_handed_back_at_its_level(site):
    site.with_devices("mqtt", agents=1)
    dimmer, commands = {"POWER": "OFF", "Dimmer": 60}, []
    with Client(site.broker.port, "cmnd/plug0/Dimmer") as tasmota:

        def obey(_, __, message):
            commands.append(level := int(message.payload))
            dimmer.update({"POWER": "ON", "Dimmer": level} if level else {"POWER": "OFF"})
            tasmota.paho.publish("stat/plug0/RESULT", json.dumps(dimmer))

        tasmota.paho.on_message = obey
        power = {"command": "cmnd/{device}/Dimmer", "template": "{value:d}", "topic": "stat/{device}/RESULT"}
        signals = site.far_end.table["signals"] | {"power": power | {"path": "Dimmer", "on_change": True}}
        tasmota.publish("stat/plug0/RESULT", json.dumps(dimmer), retain=True)
        async with site.by_hand({"signals": signals, "stale": 1e4}) as hand:
            await hand.until(lambda _: dimmer["POWER"] == "ON", 9.0)
            assert hand.custody.found == {"cmnd/plug0/Dimmer": {"power": 0.0}}
            await hand.end()
            assert (dimmer["POWER"], 60 in commands) == ("OFF", False)


@on_a_jumping_clock
async def test_a_partial_update_a_retained_reading_and_a_last_will_are_understood(site):
    site.with_devices("mqtt", agents=1)

    def level_is(value):
        return lambda state: (state and state.x.item()) == value

    with Client(site.broker.port, "nothing") as shelly:

        def notify(retain=False, **parts):
            shelly.publish("shelly/events/rpc", json.dumps({"params": {"tank:0": parts}}), retain)

        notify(level=40, retain=True)
        async with site.by_hand({"signals": {"level": ON_CHANGE, "power": SET}}) as hand:
            await hand.until(lambda state: state is None and hand.has_said("was retained"))
            shelly.publish("shelly/online", "true", retain=True)
            await hand.until(level_is(40))
            notify(level=41)
            notify(aenergy={"total": 7})
            await hand.until(level_is(41))
            assert all([await hand.until(lambda _: True) for _ in range(50)])
            notify(level=None)
            await hand.until(level_is(None))
            notify(level=42)
            await hand.until(level_is(42))
            shelly.publish("shelly/online", "false", retain=True)
            await hand.until(lambda state: state is None and hand.has_said("offline, by its last will"))
