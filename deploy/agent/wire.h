/* The protocol's messages for one agent, on msgpack-c. docs/reference/protocol.md is their reference. */
#ifndef WIRE_H
#define WIRE_H

#include <stddef.h>
#include <stdint.h>

#include "device.h"

#define WIRE_RUN 33 /* bytes for the name of a run, with its final zero */

struct wire_frame {
    char bytes[96 + WIRE_RUN + 9 * (STATES + INPUTS)];
    size_t size;
};

struct wire_message {
    enum { WIRE_OTHER, WIRE_TICK, WIRE_INPUT, WIRE_STOP, WIRE_ERROR } type;
    uint64_t tick, first;
    char run[WIRE_RUN];
    double u[INPUTS];
    char reason[160];
};

struct wire_frame wire_hello(unsigned first);

/* `u` is NULL when this state does not follow from the last one that was sent. */
struct wire_frame wire_state(const char *run, uint64_t tick, unsigned first, const double *x, const double *u);

/* Whatever is malformed, not finite or unknown comes out as WIRE_OTHER. */
struct wire_message wire_read(const void *bytes, size_t size);

#endif
