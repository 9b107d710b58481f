// What the client's and the proxy's first tries share: key ids, a GET's plain answers, and which GETs may be bundled.
#pragma once

#include "datagrams.h"

#include <endian.h>

// Hot keys come again and again, and hashing one costs a tenth of a hit.
enum { REMEMBERED_KEYS = 1024, REMEMBERED_KEY_BYTES = 110 };
enum { BLOCK_BYTES = 128, MAX_SEED_BYTES = 64 };

// KeyHasher, for the seed that `set_seed` was given. Calling hashlib would cost four times as much.
struct ids {
    // BLAKE2b's state once it has taken the seed's block; and the id of the empty key, which has no other block.
    uint64_t seeded[8];
    uint8_t of_nothing[ID_BYTES];
    struct remembered {
        uint16_t size_and_one;
        uint8_t key[REMEMBERED_KEY_BYTES], id[ID_BYTES];
    } slots[REMEMBERED_KEYS];
};

static const uint64_t BLAKE2B_IV[8] = {0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
                                       0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179};

static inline uint64_t rotated(uint64_t word, int bits) { return word >> bits | word << (64 - bits); }

static inline __attribute__((always_inline)) void mix(uint64_t *v, int a, int b, int c, int d, uint64_t x, uint64_t y) {
    v[d] = rotated(v[d] ^ (v[a] += v[b] + x), 32);
    v[b] = rotated(v[b] ^ (v[c] += v[d]), 24);
    v[d] = rotated(v[d] ^ (v[a] += v[b] + y), 16);
    v[b] = rotated(v[b] ^ (v[c] += v[d]), 63);
}

// BLAKE2b's compression of up to one block. `total` counts all bytes so far, these included.
static inline void compress(uint64_t state[8], const uint8_t *data, size_t size, uint64_t total, bool is_last) {
    static const uint8_t orders[10][16] = {
        {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, {14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3},
        {11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4}, {7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8},
        {9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13}, {2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9},
        {12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11}, {13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10},
        {6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5}, {10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0}};
    uint64_t m[16] = {0}, v[16];
    memcpy(m, data, size);
    for (int i = 0; i < 16; i++) {
        m[i] = le64toh(m[i]);
        v[i] = i < 8 ? state[i] : BLAKE2B_IV[i - 8];
    }
    v[12] ^= total;
    v[14] ^= -(uint64_t)is_last;
#pragma GCC unroll 12
    for (int round = 0; round < 12; round++) {
        const uint8_t *order = orders[round % 10];
        mix(v, 0, 4, 8, 12, m[order[0]], m[order[1]]);
        mix(v, 1, 5, 9, 13, m[order[2]], m[order[3]]);
        mix(v, 2, 6, 10, 14, m[order[4]], m[order[5]]);
        mix(v, 3, 7, 11, 15, m[order[6]], m[order[7]]);
        mix(v, 0, 5, 10, 15, m[order[8]], m[order[9]]);
        mix(v, 1, 6, 11, 12, m[order[10]], m[order[11]]);
        mix(v, 2, 7, 8, 13, m[order[12]], m[order[13]]);
        mix(v, 3, 4, 9, 14, m[order[14]], m[order[15]]);
    }
    for (int i = 0; i < 8; i++)
        state[i] ^= v[i] ^ v[i + 8];
}

static inline void put_digest(const uint64_t state[8], uint8_t *out, size_t bytes) {
    memcpy(out, (uint64_t[]){htole64(state[0]), htole64(state[1])}, bytes);
}

// For ids that are all zeros. False means that an exception is set.
static inline bool set_seed(struct ids *ids, const uint8_t *seed, size_t size) {
    uint64_t alone[8];
    if (!size || size > MAX_SEED_BYTES)
        return PyErr_Format(PyExc_ValueError, "a seed has 1 to %d bytes", MAX_SEED_BYTES);
    memcpy(ids->seeded, BLAKE2B_IV, sizeof BLAKE2B_IV);
    ids->seeded[0] ^= 0x01010000 | size << 8 | ID_BYTES;
    memcpy(alone, ids->seeded, sizeof alone);
    compress(ids->seeded, seed, size, BLOCK_BYTES, false);
    compress(alone, seed, size, BLOCK_BYTES, true);
    put_digest(alone, ids->of_nothing, ID_BYTES);
    return true;
}

// The text is not empty.
static inline void hash_text(const struct ids *ids, const uint8_t *text, size_t size, uint8_t *out, size_t bytes) {
    uint64_t state[8];
    memcpy(state, ids->seeded, sizeof state);
    for (size_t at = 0, step; at < size; at += step) {
        step = size - at < BLOCK_BYTES ? size - at : BLOCK_BYTES;
        compress(state, text + at, step, BLOCK_BYTES + at + step, at + step == size);
    }
    put_digest(state, out, bytes);
}

static inline void find_id(struct ids *ids, const uint8_t *key, size_t size, uint8_t *id) {
    uint32_t hash = 0;
    for (size_t at = 0; at < size && at < REMEMBERED_KEY_BYTES; at++)
        hash = hash * 31 + key[at];
    struct remembered *slot = &ids->slots[(hash * 2654435761u >> 16) % REMEMBERED_KEYS];
    bool fits = size <= REMEMBERED_KEY_BYTES;
    if (!size || (fits && slot->size_and_one == size + 1 && !memcmp(slot->key, key, size))) {
        memcpy(id, size ? slot->id : ids->of_nothing, ID_BYTES);
        return;
    }
    const uint8_t *open = memchr(key, '{', size), *close = open ? memchr(open, '}', key + size - open) : NULL;
    hash_text(ids, key, size, id, ID_BYTES);
    if (close && close > open + 1)
        hash_text(ids, open + 1, close - open - 1, id, 2);
    if (fits) {
        slot->size_and_one = size + 1;
        memcpy(slot->key, key, size);
        memcpy(slot->id, id, ID_BYTES);
    }
}

// Key ids are hashes already. Their first two bytes are left out, since a hash tag fixes them.
static inline uint32_t hash_of(const uint8_t *key_id) { return (uint32_t)read_number(key_id + 4, 4); }

enum { SIGHTING_SLOTS = 1 << 16, WAS_LARGE = 1 };

// Tells which GETs no switch is likely to answer. `BundlingRule` in _first_tries.py has the rule and its figures.
struct sightings {
    int sample_every, sample_gets, most_sample_hits;
    bool samples_miss;
    unsigned unlikely_gets;
    int samples, sample_hits;
    // The mark of the last key that was read, and whether its value was too large for a switch.
    uint16_t slots[SIGHTING_SLOTS];
};

static inline uint16_t mark_of(const uint8_t *key_id) { return read_number(key_id + 8, 2) & ~WAS_LARGE; }

// Notes a GET, and returns whether it is unlikely to hit.
static inline bool note_sighting(struct sightings *sightings, const uint8_t *key_id) {
    uint16_t *slot = &sightings->slots[hash_of(key_id) % SIGHTING_SLOTS], before = *slot, mark = mark_of(key_id);
    if ((before & ~WAS_LARGE) != mark)
        *slot = mark;
    return before != mark;
}

// For a GET that is unlikely to hit. One that goes alone, for whatever reason, is a sample.
static inline bool may_bundle_get(struct sightings *sightings) {
    return sightings->samples_miss && sightings->sample_every && ++sightings->unlikely_gets % sightings->sample_every;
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

static inline void note_value(struct sightings *sightings, const uint8_t *key_id, const struct value *value, bool is_sample) {
    uint16_t *slot = &sightings->slots[hash_of(key_id) % SIGHTING_SLOTS], mark = mark_of(key_id);
    bool is_hit = value->layer != LAYER_NONE;
    if ((*slot & ~WAS_LARGE) == mark)
        *slot = mark | (value->data && value->size > MAX_CACHED_BYTES && !is_hit ? WAS_LARGE : 0);
    sightings->sample_hits += is_sample && is_hit;
    if (is_sample && ++sightings->samples >= sightings->sample_gets) {
        sightings->samples_miss = sightings->sample_hits <= sightings->most_sample_hits;
        sightings->samples = sightings->sample_hits = 0;
    }
}

enum { AT_PAYLOAD = AT_BODY + OWNER_BYTES, AT_PASS_IN_OWNER = 8 };

// Of a RESULT. Only its text tells this one from an ERROR for a bundle's first request.
static inline bool refuses_bundles(const uint8_t *reply, size_t size) {
    enum { ERROR = 3 };
    static const char words[] = " does not know op 7;";
    return reply[AT_STATUS] == ERROR && memmem(reply + AT_PAYLOAD, size - AT_PAYLOAD, words, sizeof words - 1);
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
