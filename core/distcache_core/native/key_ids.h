// Turns keys into ids. A test holds it equal to KeyHasher.
#pragma once

#include "wire.h"

#include <endian.h>

// Hot keys come again and again, and hashing one costs a tenth of a hit.
enum { REMEMBERED_KEYS = 1024, REMEMBERED_KEY_BYTES = 110 };
enum { BLOCK_BYTES = 128, MAX_SEED_BYTES = 64 };

// `PREFIX` of databases.py. A full name has the database's number behind it, and then the key.
static const uint8_t NAME_PREFIX[] = {0xff, 0x00, 0xdc, 'd', 'b', 0xfe, 0x91, 0xff};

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
