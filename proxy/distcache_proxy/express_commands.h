// Recognizes a plain command in a client's input, and turns it into a request's body.
#pragma once

#include "express_state.h"

enum { FORM_BYTES = 2, LENGTH_BYTES = 4, SCRIPT_KEY_AT = 3 };

// Whatever parser.py would read differently, or find fault with, is NOT_PLAIN.
enum verdict { PLAIN, CUT_SHORT, NOT_PLAIN };

struct command {
    // The last is an `enum naming` for a script, and else 0.
    uint8_t op, form, naming;
    // Whether it may touch other keys than it names.
    bool is_unbounded;
    bool is_viewable;
    // The arguments, as far as there is room; the keys among them, by their full names; and for each key its id.
    size_t count;
    struct argument words[MAX_LINE], *keys;
    int key_count;
    uint8_t ids[MAX_LINE][ID_BYTES];
    // For each key of a GET, the try whose datagram it may share.
    struct try *leaders[MAX_LINE];
    size_t input_bytes, body_bytes;
    uint8_t body[MAX_BODY_BYTES - PASS_BYTES];
    // The full names, unless the database is 0.
    uint8_t names[MAX_BODY_BYTES + MAX_LINE * (sizeof NAME_PREFIX + 1)];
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

// A line such as "$12\r\n", with a number of up to five digits.
static inline enum verdict take_count(const uint8_t **at, const uint8_t *end, uint8_t kind, size_t *count) {
    const uint8_t *next = *at;
    if (next == end)
        return CUT_SHORT;
    if (*next++ != kind)
        return NOT_PLAIN;
    const uint8_t *digits = next;
    for (*count = 0; next < end && next < digits + 5 && *next >= '0' && *next <= '9'; next++)
        *count = 10 * *count + (*next - '0');
    if (next == end || (next + 1 == end && *next == '\r'))
        return CUT_SHORT;
    if (next == digits || (*digits == '0' && next > digits + 1) || next[0] != '\r' || next[1] != '\n')
        return NOT_PLAIN;
    *at = next + 2;
    return PLAIN;
}

static inline enum verdict find_keys(struct command *command, uint8_t database) {
    command->keys = command->words + 1;
    command->key_count = command->form == FORM_KEYS ? command->count - 1 : 1;
    if (command->form == FORM_SCRIPT || command->form == FORM_FUNCTION) {
        struct argument number = command->words[SCRIPT_KEY_AT - 1];
        int declared = number.size == 1 && *number.data >= '1' && *number.data <= '9' ? *number.data - '0' : 0;
        if (!declared || (size_t)(SCRIPT_KEY_AT + declared) > command->count)
            return NOT_PLAIN;
        command->keys = command->words + SCRIPT_KEY_AT;
        command->is_unbounded = declared > 1 || command->form == FORM_FUNCTION;
    }
    uint8_t *name = command->names;
    for (struct argument *key = command->keys; key < command->keys + command->key_count; key++) {
        if (key->size >= sizeof NAME_PREFIX && !memcmp(key->data, NAME_PREFIX, sizeof NAME_PREFIX))
            return NOT_PLAIN;
        if (database) {
            memcpy(name, NAME_PREFIX, sizeof NAME_PREFIX);
            name[sizeof NAME_PREFIX] = database;
            memcpy(name + sizeof NAME_PREFIX + 1, key->data, key->size);
            *key = (struct argument){name, sizeof NAME_PREFIX + 1 + key->size};
            name += key->size;
        }
        if (command->op == OP_GET && key->size > MAX_INLINE_KEY_BYTES)
            return NOT_PLAIN;
    }
    return PLAIN;
}

// Reads the command at the start of the input.
static inline enum verdict read_command(struct express *ex, const uint8_t *input, size_t input_bytes, uint8_t protocol,
                                        uint8_t database, struct command *command) {
    uint8_t *body = command->body;
    const uint8_t *at = input, *end = input + input_bytes;
    size_t count, size, used = FORM_BYTES + LENGTH_BYTES;
    enum verdict verdict = take_count(&at, end, '*', &count);
    if (verdict != PLAIN)
        return verdict;
    if (count < 2)
        return NOT_PLAIN;
    body[0] = protocol;
    // The lowest bit would make it a transaction.
    body[1] = database << 1;
    write_number(body + FORM_BYTES, LENGTH_BYTES, count);
    for (size_t index = 0; index < count; index++, at += size + 2) {
        if ((verdict = take_count(&at, end, '$', &size)) != PLAIN)
            return verdict;
        if (used + LENGTH_BYTES + size > sizeof command->body || (size_t)(at - input) + size + 2 >= READ_BYTES || (!index && size > MAX_NAME_BYTES))
            return NOT_PLAIN;
        if ((size_t)(end - at) < size + 2)
            return CUT_SHORT;
        if (at[size] != '\r' || at[size + 1] != '\n')
            return NOT_PLAIN;
        uint8_t upper[MAX_NAME_BYTES];
        if (!index) {
            const struct plain *plain = slot_of_name(ex, at, size, upper);
            if (!plain->op || (long)count < plain->least || (long)count > plain->most)
                return NOT_PLAIN;
            command->op = plain->op;
            command->form = plain->form;
            command->is_viewable = plain->is_viewable;
            command->naming = plain->form != FORM_SCRIPT ? 0 : memcmp(plain->name, "EVALSHA", 7) ? BY_SOURCE : BY_DIGEST;
        }
        if (index < MAX_LINE)
            command->words[index] = (struct argument){at, size};
        write_number(body + used, LENGTH_BYTES, size);
        // Clients that spell a command differently share its view.
        memcpy(body + used + LENGTH_BYTES, !index && command->is_viewable ? upper : at, size);
        used += LENGTH_BYTES + size;
    }
    command->count = count;
    command->is_unbounded = false;
    command->input_bytes = at - input;
    command->body_bytes = used;
    return find_keys(command, database);
}
