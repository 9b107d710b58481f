// Asks switches for a view, and puts its parts together, as `Assembly` in _views.py does. Needs no GIL.
#pragma once

#include "reads.h"
#include "views.h"

// All zeros for a read that is not for a view.
struct assembly {
    // `layer` is that of the switch which had the first part.
    uint8_t kind, asked, wanted, layer;
    // A bit for each part that has come; and for each of those that no switch had.
    uint16_t come, missed;
    // Whether the plain request has been sent instead.
    bool is_given_up;
    uint8_t view_id[ID_BYTES];
};

// Where its parts lie. Each is put behind the one before, with its mark apart.
struct parts {
    uint8_t sizes[MAX_PARTS], marks[MAX_PARTS][VIEW_MARK_BYTES];
    uint8_t answer[MAX_PARTS * VIEW_SLICE_BYTES];
};

// Notes a GET, or a command whose reply may be a view if `question` is not NULL. Returns whether it is unlikely to hit.
static inline bool plan_read(struct sightings *sightings, struct ids *ids, const uint8_t *key_id, const uint8_t *question,
                             size_t size, struct assembly *assembly) {
    if (question)
        find_view_id(ids, OF_COMMAND, key_id, question, size, assembly->view_id);
    int parts = note_sighting(sightings, question ? assembly->view_id : key_id);
    bool is_unlikely = parts == NOT_SEEN || parts == TOO_LARGE;
    if (question ? parts != TOO_LARGE : !is_unlikely && parts) {
        assembly->kind = question ? OF_COMMAND : OF_VALUE;
        assembly->wanted = is_unlikely || !parts ? 1 : parts;
        if (!question)
            find_view_id(ids, OF_VALUE, key_id, NULL, 0, assembly->view_id);
    }
    return is_unlikely;
}

// Adds the requests for the parts that have yet to be asked for.
static inline void ask_for_parts(int fd, struct outbox *out, struct assembly *assembly, uint64_t request_id, int offer,
                                 const uint8_t *body, size_t size) {
    for (; assembly->asked < assembly->wanted; assembly->asked++) {
        uint8_t id[ID_BYTES];
        memcpy(id, assembly->view_id, ID_BYTES);
        id[ID_BYTES - 1] ^= assembly->asked;
        if (assembly->asked)
            add_request(fd, out, OP_GET, request_id, id, FURTHER_PART, 0);
        else
            memcpy(add_request(fd, out, OP_GET, request_id, id, offer | assembly->kind, size), body, size);
    }
}

// With ASK_FOR_MORE, `wanted` has risen. REFUSED comes from a shim that knows no views, and is otherwise as SPOILED.
enum progress { NOT_A_PART, WAIT, ASK_FOR_MORE, SPOILED, REFUSED, WHOLE };

static inline size_t marked_size(const struct parts *parts) { return read_number(parts->marks[0], 2); }

static inline enum progress judge_parts(const struct assembly *assembly, const struct parts *parts, struct value *value) {
    size_t size = marked_size(parts);
    for (size_t number = 0, left = size; number < assembly->wanted; number++, left -= VIEW_SLICE_BYTES)
        if (assembly->come >> number & 1 &&
            (assembly->missed >> number & 1 || memcmp(parts->marks[number], parts->marks[0], VIEW_MARK_BYTES) ||
             parts->sizes[number] != (left < VIEW_SLICE_BYTES ? left : VIEW_SLICE_BYTES)))
            return SPOILED;
    if (assembly->asked < assembly->wanted)
        return ASK_FOR_MORE;
    *value = (struct value){parts->answer, size, assembly->layer};
    return ~assembly->come & ((1 << assembly->wanted) - 1) ? WAIT : WHOLE;
}

// Takes a reply of at least AT_BODY bytes that has the read's request id. With WHOLE, `value` is the answer.
static inline enum progress take_part(struct assembly *assembly, struct parts *parts, const uint8_t *reply, size_t size,
                                      struct value *value) {
    int number = assembly->asked ? part_number(assembly->view_id, reply + AT_KEY_ID) : -1;
    if (number < 0 || reply[0] != WIRE_VERSION)
        return NOT_A_PART;
    if (assembly->is_given_up || number >= assembly->asked || assembly->come >> number & 1)
        return WAIT;
    bool is_hit = reply[AT_OP] == OP_HIT && plain_value(reply, size, value);
    bool is_marked = is_hit && value->data && value->size >= VIEW_MARK_BYTES && value->size <= MAX_CACHED_BYTES;
    assembly->come |= 1 << number;
    assembly->missed |= !is_marked << number;
    if (is_marked) {
        memcpy(parts->marks[number], value->data, VIEW_MARK_BYTES);
        memcpy(parts->answer + number * VIEW_SLICE_BYTES, value->data + VIEW_MARK_BYTES,
               parts->sizes[number] = value->size - VIEW_MARK_BYTES);
    }
    if (number)
        return assembly->layer ? judge_parts(assembly, parts, value) : WAIT;
    if (!is_hit)
        return reply[AT_OP] == OP_RESULT && reply[AT_STATUS] == STATUS_ERROR ? REFUSED : SPOILED;
    assembly->layer = value->layer;
    assembly->wanted = 1;
    // A value always has its mark, and a command always has a reply.
    if (!value->data || (value->size && *value->data > MAX_VIEW_REPLY_BYTES >> 8))
        return (assembly->kind == OF_VALUE) == !value->data ? WHOLE : SPOILED;
    if (!is_marked || marked_size(parts) > sizeof parts->answer)
        return SPOILED;
    assembly->wanted = marked_size(parts) ? (marked_size(parts) - 1) / VIEW_SLICE_BYTES + 1 : 1;
    return judge_parts(assembly, parts, value);
}

// Notes a read's answer, for how to ask next time.
static inline void note_answer(struct sightings *sightings, const struct assembly *assembly, bool is_command,
                               const uint8_t *key_id, const struct value *value, bool is_sample) {
    size_t size = value->data ? value->size : 0;
    bool fits = size <= (is_command ? MAX_VIEW_REPLY_BYTES : MAX_VIEW_VALUE_BYTES), is_long = size > MAX_CACHED_BYTES;
    int parts = !fits ? TOO_LARGE : assembly->layer && (is_long || !assembly->is_given_up) ? assembly->wanted : is_long;
    note_outcome(sightings, is_command ? assembly->view_id : key_id, parts, is_sample, value->layer != LAYER_NONE);
}
