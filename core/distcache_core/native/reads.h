// A GET's first try and its plain answers, for the client and the proxy.
#pragma once

#include "datagrams.h"

// Hot keys come again and again, and hashing one costs a fifth of a hit.
enum { REMEMBERED_KEYS = 1024, REMEMBERED_KEY_BYTES = 110 };

// All zeros is an empty one. It is for one seed.
struct ids {
    struct remembered {
        uint16_t size_and_one;
        uint8_t key[REMEMBERED_KEY_BYTES], id[ID_BYTES];
    } slots[REMEMBERED_KEYS];
};

static inline bool remembered_id_of(struct ids *ids, PyObject *keyed, const uint8_t *key, size_t size, uint8_t *id) {
    uint32_t hash = 0;
    for (size_t at = 0; at < size && at < REMEMBERED_KEY_BYTES; at++)
        hash = hash * 31 + key[at];
    struct remembered *slot = &ids->slots[(hash * 2654435761u >> 16) % REMEMBERED_KEYS];
    bool fits = size <= REMEMBERED_KEY_BYTES;
    if (fits && slot->size_and_one == size + 1 && !memcmp(slot->key, key, size))
        return memcpy(id, slot->id, ID_BYTES);
    PyObject *object = PyBytes_FromStringAndSize((const char *)key, size);
    bool hashed = object && id_of(keyed, object, id);
    Py_XDECREF(object);
    if (hashed && fits) {
        slot->size_and_one = size + 1;
        memcpy(slot->key, key, size);
        memcpy(slot->id, id, ID_BYTES);
    }
    return hashed;
}

// Returns where its body goes.
static inline uint8_t *add_request(struct outbox *out, int op, uint64_t request_id, const uint8_t *id, size_t body_bytes) {
    uint8_t *message = add_datagram(out, NULL, AT_BODY + body_bytes);
    message[AT_OP] = op;
    write_number(message + AT_REQUEST_ID, 8, request_id);
    memcpy(message + AT_KEY_ID, id, ID_BYTES);
    return message + AT_BODY;
}

struct value {
    // NULL if the key has none.
    const uint8_t *data;
    size_t size;
    int layer;
};

// Whether a reply of at least AT_BODY bytes is a plain answer to a GET.
static inline bool plain_value(const uint8_t *reply, size_t size, struct value *value) {
    int layer = reply[AT_LAYER], length = reply[AT_LENGTH];
    if (reply[0] != WIRE_VERSION)
        return false;
    if (reply[AT_OP] == OP_HIT) {
        *value = (struct value){length == ABSENT ? NULL : reply + AT_BODY, length, layer};
        return (layer == LAYER_SPINE || layer == LAYER_LEAF) && (length == ABSENT || AT_BODY + (size_t)length <= size);
    }
    *value = (struct value){reply[AT_STATUS] == STATUS_NIL ? NULL : reply + AT_BODY, size - AT_BODY, LAYER_NONE};
    return reply[AT_OP] == OP_VALUE && reply[AT_STATUS] <= STATUS_NIL;
}

// Adds to a list of ints, which has one for each layer.
static inline bool add_to_tally(PyObject *tally, const long counts[LAYERS]) {
    for (int layer = 0; layer < LAYERS; layer++) {
        if (!counts[layer])
            continue;
        PyObject *before = PyList_GetItem(tally, layer);
        PyObject *after = before ? PyLong_FromLongLong(PyLong_AsLongLong(before) + counts[layer]) : NULL;
        if (!after || PyList_SetItem(tally, layer, after) < 0)
            return false;
    }
    return !PyErr_Occurred();
}
