"""The controller as one synchronous machine: events in, messages and records out. No sockets or clocks."""
