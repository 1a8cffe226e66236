#include "wire.h"

#include <math.h>
#include <msgpack.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#define LARGEST_FRAME 1024

static int append(void *target, const char *bytes, size_t size) {
    struct wire_frame *frame = target;
    if (size > sizeof frame->bytes - frame->size) return -1;
    memcpy(frame->bytes + frame->size, bytes, size);
    frame->size += size;
    return 0;
}

static void put_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str(packer, strlen(text));
    msgpack_pack_str_body(packer, text, strlen(text));
}

static void put_integer(msgpack_packer *packer, const char *key, uint64_t value) {
    put_text(packer, key);
    msgpack_pack_uint64(packer, value);
}

static void put_row(msgpack_packer *packer, const char *key, const double *row, size_t width) {
    put_text(packer, key);
    msgpack_pack_array(packer, 1);
    msgpack_pack_array(packer, width);
    for (size_t i = 0; i < width; i++) msgpack_pack_double(packer, row[i]);
}

static msgpack_packer begin(struct wire_frame *frame, const char *type, unsigned first, size_t further_keys) {
    msgpack_packer packer;
    msgpack_packer_init(&packer, frame, append);
    msgpack_pack_map(&packer, 3 + further_keys);
    put_integer(&packer, "v", 1);
    put_text(&packer, "type");
    put_text(&packer, type);
    put_integer(&packer, "first", first);
    return packer;
}

struct wire_frame wire_hello(unsigned first) {
    struct wire_frame frame = {0};
    begin(&frame, "hello", first, 0);
    return frame;
}

struct wire_frame wire_state(const char *run, uint64_t tick, unsigned first, const double *x, const double *u) {
    struct wire_frame frame = {0};
    msgpack_packer packer = begin(&frame, "state", first, u ? 4 : 3);
    put_text(&packer, "run");
    put_text(&packer, run);
    put_integer(&packer, "tick", tick);
    put_row(&packer, "x", x, STATES);
    if (u) put_row(&packer, "u", u, INPUTS);
    return frame;
}

static bool is_text(msgpack_object item, const char *text) {
    return item.type == MSGPACK_OBJECT_STR && item.via.str.size == strlen(text) &&
           !memcmp(item.via.str.ptr, text, item.via.str.size);
}

static msgpack_object field(msgpack_object map, const char *key) {
    for (size_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (is_text(map.via.map.ptr[i].key, key)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static bool get_integer(msgpack_object item, uint64_t *value) {
    *value = item.via.u64;
    return item.type == MSGPACK_OBJECT_POSITIVE_INTEGER;
}

static bool get_text(msgpack_object item, char *text, size_t room) {
    if (item.type != MSGPACK_OBJECT_STR) return false;
    snprintf(text, room, "%.*s", (int)item.via.str.size, item.via.str.size ? item.via.str.ptr : "");
    return true;
}

static double number(msgpack_object item) {
    if (item.type == MSGPACK_OBJECT_POSITIVE_INTEGER) return (double)item.via.u64;
    if (item.type == MSGPACK_OBJECT_NEGATIVE_INTEGER) return (double)item.via.i64;
    return item.type == MSGPACK_OBJECT_FLOAT32 || item.type == MSGPACK_OBJECT_FLOAT64 ? item.via.f64 : NAN;
}

static bool get_row(msgpack_object rows, double *row) {
    if (rows.type != MSGPACK_OBJECT_ARRAY || rows.via.array.size != 1) return false;
    msgpack_object items = rows.via.array.ptr[0];
    if (items.type != MSGPACK_OBJECT_ARRAY || items.via.array.size != INPUTS) return false;
    for (size_t i = 0; i < INPUTS; i++)
        if (!isfinite(row[i] = number(items.via.array.ptr[i]))) return false;
    return true;
}

static struct wire_message interpret(msgpack_object map) {
    struct wire_message message = {0};
    msgpack_object type = field(map, "type");
    uint64_t version;
    if (!get_integer(field(map, "v"), &version) || version != 1) return message;
    bool has_tick = get_integer(field(map, "tick"), &message.tick);
    get_text(field(map, "reason"), message.reason, sizeof message.reason);
    if (is_text(type, "stop")) message.type = WIRE_STOP;
    if (is_text(type, "error")) message.type = WIRE_ERROR;
    if (is_text(type, "tick") && has_tick) message.type = WIRE_TICK;
    if (is_text(type, "input") && has_tick && get_integer(field(map, "first"), &message.first) &&
        get_text(field(map, "run"), message.run, sizeof message.run) && get_row(field(map, "u"), message.u))
        message.type = WIRE_INPUT;
    return message;
}

struct wire_message wire_read(const void *bytes, size_t size) {
    struct wire_message message = {0};
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    if (size <= LARGEST_FRAME && msgpack_unpack_next(&unpacked, bytes, size, NULL) == MSGPACK_UNPACK_SUCCESS)
        message = interpret(unpacked.data);
    msgpack_unpacked_destroy(&unpacked);
    return message;
}
