"""Units behind one Modbus TCP port, or on a serial line. They share no code with the bridge, nor with pymodbus."""

import os
import select
import socket
import socketserver
import struct
import threading
import time
import tty
from collections import Counter
from contextlib import suppress


class Units:
    """Units 1 to N. Each has `words`, `read()` and `write(words)`."""

    def __init__(self, units, busy=lambda request: 0, refuses_16=0, unreadable=()):
        """`busy` gives the exception code for each request, by its count. `refuses_16` is a code too."""
        self.units, self._busy, self._refuses_16, self._unreadable = units, busy, refuses_16, set(unreadable)
        self.requests = self.writes = 0
        self.silent, self.asked, self.written = set(), Counter(), Counter()  # by unit; by unit; by address
        self.is_offline = False

    def reply(self, number, request):
        """None is silence."""
        self.asked[number] += 1
        if number in self.silent or self.is_offline:
            return None
        unit, (function, address, count) = self.units[number - 1], struct.unpack(">BHH", request[:5])
        self.requests += 1
        addresses = range(address, address + (1 if function == 6 else count))
        if code := self._busy(self.requests) or self._refuses_16 * (function == 16):
            return bytes([function | 0x80, code])
        if function == 3 and set(addresses) <= (words := unit.read()).keys() - self._unreadable:
            return bytes([3, 2 * count]) + b"".join(words[at].to_bytes(2) for at in addresses)
        if function in (6, 16) and set(addresses) <= unit.words.keys():
            self.writes += 1
            self.written.update(addresses)
            values = [count] if function == 6 else struct.unpack(f">{count}H", request[6:])
            return request[:5] if unit.write(dict(zip(addresses, values, strict=True))) else bytes([function | 0x80, 3])
        return bytes([function | 0x80, 2])


class ModbusGateway(Units, socketserver.ThreadingTCPServer):
    """It takes one connection at a time, unless it is `shared`."""

    daemon_threads = True

    def __init__(self, units, latency=0.0, shared=False, **quirks):
        Units.__init__(self, units, **quirks)
        socketserver.ThreadingTCPServer.__init__(self, ("127.0.0.1", 0), None)
        self._latency, self._in_use = latency, threading.Semaphore(1 + shared)
        self._connections, self.turned_away = [], 0
        self.address = f"127.0.0.1:{self.server_address[1]}/1-{len(units)}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        for connection in self._connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def finish_request(self, connection, _):
        if not self._in_use.acquire(timeout=0.2):
            self.turned_away += 1
            return
        self._connections.append(connection)
        with suppress(OSError):
            while len(header := connection.recv(7, socket.MSG_WAITALL)) == 7:
                number, _, length, unit = struct.unpack(">HHHB", header)
                if reply := self.reply(unit, connection.recv(length - 1, socket.MSG_WAITALL)):
                    time.sleep(self._latency)
                    connection.sendall(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)
        self._in_use.release()


class SerialLine(Units):
    """Modbus RTU on a pseudo-terminal."""

    def __enter__(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.address = f"rtu:{os.ttyname(self._theirs)}:115200:8N1/1-{len(self.units)}"
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._thread.join()
        os.close(self._ours)
        os.close(self._theirs)

    def _serve(self):
        while not self._ended.is_set():
            frame = os.read(self._ours, 512) if select.select([self._ours], [], [], 0.01)[0] else b""
            if frame and crc(frame[:-2]) == frame[-2:] and (reply := self.reply(frame[0], frame[1:-2])):
                os.write(self._ours, frame[:1] + reply + crc(frame[:1] + reply))


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return value.to_bytes(2, "little")
