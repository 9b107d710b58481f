// Recognizes a plain command in a client's input, and turns it into a request's body.
#pragma once

#include "express_state.h"

enum { FORM_BYTES = 2, LENGTH_BYTES = 4, MAX_BODY_BYTES = MAX_DATAGRAM_BYTES - AT_BODY - PASS_BYTES };

// Whatever parser.py would read differently, or find fault with, is NOT_PLAIN.
enum verdict { PLAIN, CUT_SHORT, NOT_PLAIN };

struct command {
    uint8_t op;
    struct argument key;
    size_t input_bytes, body_bytes;
};

// The slot that has a name in any case, or else the empty one where it belongs.
static inline struct plain *slot_of_name(struct express *ex, const uint8_t *name, size_t size, uint8_t *upper) {
    uint32_t hash = 0;
    for (size_t at = 0; at < size; at++) {
        upper[at] = name[at] >= 'a' && name[at] <= 'z' ? name[at] - 'a' + 'A' : name[at];
        hash = hash * 31 + upper[at];
    }
    for (hash = hash * 2654435761u >> 16;; hash++) {
        struct plain *slot = &ex->names[hash % NAME_SLOTS];
        if (!slot->op || (slot->name_bytes == size && !memcmp(slot->name, upper, size)))
            return slot;
    }
}

// A line such as "$12\r\n", with a number of up to four digits.
static inline enum verdict take_count(const uint8_t **at, const uint8_t *end, uint8_t kind, size_t *count) {
    const uint8_t *next = *at;
    if (next == end)
        return CUT_SHORT;
    if (*next++ != kind)
        return NOT_PLAIN;
    const uint8_t *digits = next;
    for (*count = 0; next < end && next < digits + 4 && *next >= '0' && *next <= '9'; next++)
        *count = 10 * *count + (*next - '0');
    if (next == end || (next + 1 == end && *next == '\r'))
        return CUT_SHORT;
    if (next == digits || (*digits == '0' && next > digits + 1) || next[0] != '\r' || next[1] != '\n')
        return NOT_PLAIN;
    *at = next + 2;
    return PLAIN;
}

// Reads the command at the start of the input. `body` has room for MAX_BODY_BYTES.
static inline enum verdict read_command(struct express *ex, const uint8_t *input, size_t input_bytes, uint8_t protocol,
                                        struct command *command, uint8_t *body) {
    const uint8_t *at = input, *end = input + input_bytes;
    size_t count, size, used = FORM_BYTES + LENGTH_BYTES;
    enum verdict verdict = take_count(&at, end, '*', &count);
    if (verdict != PLAIN)
        return verdict;
    if (count < 2)
        return NOT_PLAIN;
    body[0] = protocol;
    body[1] = false;
    write_number(body + FORM_BYTES, LENGTH_BYTES, count);
    for (size_t index = 0; index < count; index++, at += size + 2) {
        if ((verdict = take_count(&at, end, '$', &size)) != PLAIN)
            return verdict;
        if (used + LENGTH_BYTES + size > MAX_BODY_BYTES || (!index && size > MAX_NAME_BYTES))
            return NOT_PLAIN;
        if ((size_t)(end - at) < size + 2)
            return CUT_SHORT;
        if (at[size] != '\r' || at[size + 1] != '\n')
            return NOT_PLAIN;
        if (!index) {
            uint8_t upper[MAX_NAME_BYTES];
            const struct plain *plain = slot_of_name(ex, at, size, upper);
            if (!plain->op || (long)count < plain->least || (long)count > plain->most)
                return NOT_PLAIN;
            command->op = plain->op;
        } else if (index == 1) {
            command->key = (struct argument){at, size};
        }
        write_number(body + used, LENGTH_BYTES, size);
        memcpy(body + used + LENGTH_BYTES, at, size);
        used += LENGTH_BYTES + size;
    }
    if (command->op == OP_GET) {
        if (command->key.size > MAX_INLINE_KEY_BYTES)
            return NOT_PLAIN;
        memcpy(body, command->key.data, used = command->key.size);
    }
    command->input_bytes = at - input;
    command->body_bytes = used;
    return PLAIN;
}
