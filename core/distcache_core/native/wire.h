// What the per-packet loops know of the wire format and of key ids.
// Tests run each loop beside the Python that it stands in for, and so hold the two equal.
#pragma once

#define _GNU_SOURCE
#define PY_SSIZE_T_CLEAN
#ifndef Py_LIMITED_API
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

enum { WIRE_VERSION = 1, MAX_DATAGRAM_BYTES = 1400, RECEIVE_BYTES = 2048 };
enum { OP_GET = 0x01, OP_COMMAND = 0x02, OP_INSPECT = 0x04, OP_EXECUTE = 0x05, OP_BUNDLE = 0x07, OP_PIECE = 0x08 };
enum { OP_VALUE = 0x10, OP_HIT = 0x11, OP_RESULT = 0x12, OP_BUNDLED = 0x13, OP_ANSWER_PIECE = 0x14 };
enum { STATUS_BYTES, STATUS_NIL, STATUS_INTEGER, STATUS_ERROR, STATUS_USE_STREAM = 5, STATUS_BUSY, STATUS_UNKNOWN = 8 };
enum { LAYER_NONE, LAYER_SPINE, LAYER_LEAF, LAYERS };
enum { ID_BYTES = 16, ABSENT = 0xff, MAX_CACHED_BYTES = 128 };
// Offsets in the query header.
enum { AT_OP = 1, AT_LAYER, AT_LENGTH, AT_REQUEST_ID, AT_KEY_ID = 12, AT_ATTEMPT = 28, AT_STATUS, AT_BODY = 40 };
enum { INLINE_VALUE_BYTES = MAX_DATAGRAM_BYTES - AT_BODY, MAX_INLINE_KEY_BYTES = INLINE_VALUE_BYTES - MAX_CACHED_BYTES };
enum { PASS_BYTES = 16, OWNER_BYTES = 32 };
// The most requests in a bundle, and the bytes ahead of each request's body and each answer's payload.
enum { BUNDLE_REQUESTS = 64, BUNDLED_REQUEST_BYTES = 3 + ID_BYTES, BUNDLED_ANSWER_BYTES = 4 };

static inline uint64_t read_number(const uint8_t *at, int bytes) {
    uint64_t number = 0;
    while (bytes--)
        number = number << 8 | *at++;
    return number;
}

static inline void write_number(uint8_t *at, int bytes, uint64_t number) {
    for (; bytes--; number >>= 8)
        at[bytes] = (uint8_t)number;
}

// The clock of time.monotonic.
static inline double monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

// A timeout for poll that does not end before the time.
static inline int milliseconds_until(double time) {
    double left_s = time - monotonic();
    return left_s <= 0 ? 0 : left_s > 60 ? 60000 : (int)(left_s * 1000) + 1;
}

// The name of a method, made once.
#define NAME(text) ({ static PyObject *name; name ? name : (name = PyUnicode_InternFromString(text)); })

// Appends a new reference, which may be NULL with an exception set.
static inline bool append_new(PyObject *list, PyObject *item) {
    bool appended = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}
