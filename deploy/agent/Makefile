# Needs libmosquitto and msgpack-c. On Debian: apt install libmosquitto-dev libmsgpack-dev
DEVICE ?= device_sim.c
OUT ?= agent
CFLAGS ?= -O2 -std=c11 -Wall -Wextra -Werror
MSGPACK := $(shell pkg-config --libs msgpack-c 2>/dev/null || echo -lmsgpackc)

$(OUT): agent.c wire.c $(DEVICE) wire.h device.h
	$(CC) $(CFLAGS) -o $@ $(filter %.c,$^) -lmosquitto $(MSGPACK) -lm
