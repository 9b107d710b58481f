// What the client's and the proxy's first tries share: a GET's plain answers, and which reads may be bundled.
#pragma once

#include "key_ids.h"
#include "pieces.h"

// Key ids are hashes already. Their first two bytes are left out, since a hash tag fixes them.
static inline uint32_t hash_of(const uint8_t *key_id) { return (uint32_t)read_number(key_id + 4, 4); }

enum { SIGHTING_SLOTS = 1 << 16, PARTS_BITS = 0xf };
// In place of a number of parts.
enum { NOT_SEEN = -1, TOO_LARGE = PARTS_BITS };

// Tells which reads no switch is likely to answer. `BundlingRule` in _first_tries.py has the rule and its figures.
struct sightings {
    int sample_every, sample_gets, most_sample_hits;
    bool samples_miss;
    unsigned unlikely_gets;
    int samples, sample_hits;
    // Some bits of the last key or view that was read; and for how many parts to ask, which is 0 for a short value.
    uint16_t slots[SIGHTING_SLOTS];
};

// Never 0, which is an empty slot.
static inline uint16_t tag_of(const uint8_t *id) { return (read_number(id + 8, 2) % 0xfff + 1) << 4; }

// Notes a read, and returns what is known of its parts.
static inline int note_sighting(struct sightings *sightings, const uint8_t *id) {
    uint16_t *slot = &sightings->slots[hash_of(id) % SIGHTING_SLOTS], tag = tag_of(id);
    if ((*slot & ~PARTS_BITS) == tag)
        return *slot & PARTS_BITS;
    *slot = tag;
    return NOT_SEEN;
}

// For a read that is unlikely to hit. One that goes alone, for whatever reason, is a sample.
static inline bool may_bundle_read(struct sightings *sightings) {
    return sightings->samples_miss && sightings->sample_every && ++sightings->unlikely_gets % sightings->sample_every;
}

// Returns where its body goes. `cut_last` must follow if that may be long.
static inline uint8_t *add_request(int fd, struct outbox *out, int op, uint64_t request_id, const uint8_t *id, int offer,
                                   size_t body_bytes) {
    if (out->count == BATCH)
        send_datagrams(fd, out);
    uint8_t *message = add_datagram(out, NULL, AT_BODY + body_bytes);
    message[AT_OP] = op;
    message[AT_STATUS] = offer;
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

static inline void note_outcome(struct sightings *sightings, const uint8_t *id, int parts, bool is_sample, bool is_hit) {
    uint16_t *slot = &sightings->slots[hash_of(id) % SIGHTING_SLOTS], tag = tag_of(id);
    if ((*slot & ~PARTS_BITS) == tag)
        *slot = tag | parts;
    sightings->sample_hits += is_sample && is_hit;
    if (is_sample && ++sightings->samples >= sightings->sample_gets) {
        sightings->samples_miss = sightings->sample_hits <= sightings->most_sample_hits;
        sightings->samples = sightings->sample_hits = 0;
    }
}

enum { AT_PAYLOAD = AT_BODY + OWNER_BYTES, AT_PASS_IN_OWNER = 8 };

// Of a RESULT. Only its text tells this one from an ERROR for the request itself, or for a bundle's first.
static inline bool refuses_op(const uint8_t *reply, size_t size, int op) {
    char words[] = " does not know op ?;";
    *strchr(words, '?') = '0' + op;
    return reply[AT_STATUS] == STATUS_ERROR && memmem(reply + AT_PAYLOAD, size - AT_PAYLOAD, words, sizeof words - 1);
}

struct answer {
    int position, status;
    const uint8_t *payload;
    size_t size;
};

// Reads the answer at `*at` in a BUNDLED, if a whole one is there. The first is at AT_PAYLOAD.
static inline bool next_answer(const uint8_t *reply, size_t size, size_t *at, struct answer *answer) {
    if (*at + BUNDLED_ANSWER_BYTES > size)
        return false;
    *answer = (struct answer){reply[*at], reply[*at + 1], reply + *at + BUNDLED_ANSWER_BYTES, read_number(reply + *at + 2, 2)};
    *at += BUNDLED_ANSWER_BYTES + answer->size;
    return *at <= size;
}

// Writes the reply that a bundled request would have had alone, which is no longer than the BUNDLED. Returns its size.
static inline size_t put_reply_alone(uint8_t *alone, const uint8_t *bundled, const struct answer *answer, int op, const uint8_t *key_id) {
    bool is_value = op == OP_GET && answer->status <= STATUS_NIL;
    uint8_t *end = mempcpy(mempcpy(alone, bundled, is_value ? AT_BODY : AT_PAYLOAD), answer->payload, answer->size);
    alone[AT_OP] = is_value ? OP_VALUE : OP_RESULT;
    alone[AT_STATUS] = answer->status;
    write_number(alone + AT_REQUEST_ID, 8, read_number(bundled + AT_REQUEST_ID, 8) + answer->position);
    memcpy(alone + AT_KEY_ID, key_id, ID_BYTES);
    return end - alone;
}

// Returns where the next request of the bundle goes.
static inline uint8_t *put_bundled(uint8_t *at, int op, const uint8_t *key_id, const uint8_t *body, size_t size) {
    *at = op;
    write_number(at + 1, 2, size);
    return mempcpy(mempcpy(at + 3, key_id, ID_BYTES), body, size);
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
