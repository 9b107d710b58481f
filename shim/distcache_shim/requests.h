// Finds the requests in a datagram, and turns each into RESP. Needs no GIL.
#pragma once

#include "pieces.h"
#include "resp.h"
#include "views.h"

enum { ALONE = -1, FORM_BYTES = 2, LENGTH_BYTES = 4, MOST_SET_ARGUMENTS = 6, SCRIPT_KEY_AT = 3, IS_TRANSACTION = 1 };

struct request {
    // The message, the place in the inbox of its last datagram, and the request's place in it if it is a bundle.
    const uint8_t *message;
    int datagram, position, op;
    // The body is without the pass.
    const uint8_t *id, *body, *end;

    // For a view, `op` is that of the request that it stands for, and `id` comes to be its key's.
    int view_kind;
    uint8_t key_id[ID_BYTES];

    // From `read_command`. The name counts as an argument. A GET has only its key.
    const uint8_t *first_argument;
    long arguments;
    struct argument words[SCRIPT_KEY_AT + 1], key;
    // Of a GET's or a COMMAND's key, which has its full name, so many bytes are not for the store.
    size_t prefix_bytes;

    // How many things stand in its way: acknowledgements, or that it is not plain.
    int awaited;
    bool reads_cached_key;
    PyObject *id_object, *receipt_name;
};

static inline bool has_pass(int op) { return op == OP_COMMAND || op == OP_EXECUTE; }
static inline bool may_be_plain(int op) { return op == OP_GET || op == OP_INSPECT || has_pass(op); }
static inline bool is_write(const struct request *request) { return has_pass(request->op); }
// Whether its answer is the store's reply as it is.
static inline bool is_relayed(const struct request *request) { return request->op == OP_INSPECT || request->op == OP_EXECUTE; }

static inline uint64_t request_id_of(const struct request *request) {
    return read_number(request->message + AT_REQUEST_ID, 8) + (request->position == ALONE ? 0 : request->position);
}

// Returns how many there are, up to BUNDLE_REQUESTS; or 0 if the datagram is anything else.
static inline int find_requests(const uint8_t *message, size_t size, int datagram, struct request *found) {
    int op = message[AT_OP], count = 0;
    size_t head_bytes = AT_BODY + (op == OP_BUNDLE || has_pass(op) ? PASS_BYTES : 0);
    int kind = op == OP_GET ? message[AT_STATUS] & KIND_BITS : NO_VIEW;
    if (size < head_bytes || message[0] != WIRE_VERSION || message[AT_STATUS] % (1 << FLAG_BITS) != kind)
        return 0;
    const uint8_t *at = message + head_bytes, *end = message + size;
    if (op != OP_BUNDLE) {
        op = kind == OF_COMMAND ? OP_INSPECT : op;
        *found = (struct request){message, datagram, ALONE, op, message + AT_KEY_ID, at, .end = end, .view_kind = kind};
        return may_be_plain(op);
    }
    for (; at < end; at = found[count++].end) {
        const uint8_t *body = at + BUNDLED_REQUEST_BYTES;
        if (count == BUNDLE_REQUESTS || end - at < BUNDLED_REQUEST_BYTES || !may_be_plain(*at) ||
            read_number(at + 1, 2) > (size_t)(end - body))
            return 0;
        found[count] = (struct request){message, datagram, count, *at, at + 3, body, .end = body + read_number(at + 1, 2)};
    }
    return count;
}

// Only a client's own ops, or else it could get one past its leaf that only servers and switches may send.
static inline bool is_piece_of_request(const uint8_t *datagram, size_t size) {
    return is_sound_piece(datagram, size) && datagram[AT_OP] == OP_PIECE && may_be_plain(datagram[AT_WHOLE_OP]);
}

enum { MOST_UNFINISHED = 64 };

// The requests of which pieces are missing, the oldest first.
struct unfinished {
    int count;
    struct whole wholes[MOST_UNFINISHED];
};

static inline struct whole take_out(struct unfinished *list, struct whole *whole) {
    struct whole taken = *whole;
    memmove(whole, whole + 1, (list->wholes + --list->count - whole) * sizeof *whole);
    return taken;
}

// Takes a sound piece. If that was its request's last, what it returns has a message.
static inline struct whole take_piece(struct unfinished *list, const uint8_t *piece, size_t size) {
    struct whole *whole = list->wholes + list->count, none = {0};
    while (whole > list->wholes && memcmp(whole[-1].message + AT_REQUEST_ID, piece + AT_REQUEST_ID, AT_ATTEMPT - AT_REQUEST_ID))
        whole--;
    if (whole-- == list->wholes) {
        if (list->count == MOST_UNFINISHED)
            free(take_out(list, list->wholes).message);
        *(whole = &list->wholes[list->count++]) = none;
    }
    return join(whole, piece, size) || !whole->message ? take_out(list, whole) : none;
}

// The datagram that a bundled request would be alone. Returns its size.
static inline size_t put_alone(uint8_t *alone, const struct request *request) {
    memset(alone, 0, AT_BODY);
    alone[0] = WIRE_VERSION;
    alone[AT_OP] = request->op;
    alone[AT_STATUS] = request->message[AT_STATUS];
    write_number(alone + AT_REQUEST_ID, 8, request_id_of(request));
    memcpy(alone + AT_KEY_ID, request->id, ID_BYTES);
    uint8_t *body = mempcpy(alone + AT_BODY, request->message + AT_BODY, is_write(request) ? PASS_BYTES : 0);
    return (uint8_t *)mempcpy(body, request->body, request->end - request->body) - alone;
}

static inline bool are_equal(struct argument one, struct argument other) {
    return one.size == other.size && !memcmp(one.data, other.data, one.size);
}

static inline bool is_word(struct argument argument, const char word[3]) {
    return are_equal(argument, (struct argument){(const uint8_t *)word, 3});
}

// Whether the body is one well-formed command, with a key and no value over the limit.
static inline bool read_command(struct request *request, size_t max_value_bytes) {
    const uint8_t *at = request->body, *end = request->end;
    if (request->op == OP_GET) {
        request->key = (struct argument){at, end - at};
        return true;
    }
    if (is_relayed(request)) {
        if (end - at < FORM_BYTES + LENGTH_BYTES || at[1] & IS_TRANSACTION)
            return false;
        at += FORM_BYTES + LENGTH_BYTES;
    }
    for (request->first_argument = at; at < end; request->arguments++) {
        if (end - at < LENGTH_BYTES || read_number(at, LENGTH_BYTES) > (size_t)(end - at - LENGTH_BYTES))
            return false;
        struct argument argument = {at + LENGTH_BYTES, read_number(at, LENGTH_BYTES)};
        at = argument.data + argument.size;
        if (request->arguments >= 2 && argument.size > max_value_bytes)
            return false;
        if (request->arguments <= SCRIPT_KEY_AT)
            request->words[request->arguments] = argument;
    }
    long count = request->arguments;
    struct argument name = request->words[0];
    request->key = request->words[1];
    if (is_relayed(request))
        return count >= 2 && read_number(request->body + FORM_BYTES, LENGTH_BYTES) == (uint64_t)count;
    return count == 2 ? is_word(name, "DEL") : count > 2 && count <= MOST_SET_ARGUMENTS && is_word(name, "SET");
}

// For one that `read_command` has passed. Returns the end.
static inline uint8_t *put_request(uint8_t *out, const struct request *request) {
    struct argument key = {request->key.data + request->prefix_bytes, request->key.size - request->prefix_bytes};
    if (request->op == OP_GET)
        return put_command(out, (struct argument[]){{(const uint8_t *)"GET", 3}, key}, 2);
    out = put_count(out, '*', request->arguments);
    for (const uint8_t *at = request->first_argument; at < request->end;) {
        size_t size = read_number(at, LENGTH_BYTES);
        out = at + LENGTH_BYTES == request->key.data ? put_string(out, key.data, key.size) : put_string(out, at + LENGTH_BYTES, size);
        at += LENGTH_BYTES + size;
    }
    return out;
}

// Like `next_reply`, for any reply in RESP2 or RESP3: it gives VALUE, with all of the reply's bytes.
// An error is unusual, and so is a reply of over `most_bytes`.
static inline enum reply next_whole_reply(const uint8_t *replies, size_t replies_size, size_t *at, size_t most_bytes,
                                          struct argument *value) {
    const uint8_t *start = replies + *at;
    size_t left = replies_size - *at, usable = left < most_bytes ? left : most_bytes, size = 0;
    enum reply cut_short = left >= most_bytes ? UNUSUAL : INCOMPLETE;
    if (left && (*start == '-' || *start == '!'))
        return UNUSUAL;
    for (long wanted = 1; wanted; wanted--) {
        const uint8_t *line = start + size, *line_end = memchr(line, '\n', usable - size);
        if (!line_end)
            return cut_short;
        size = line_end + 1 - start;
        bool is_string = *line == '$' || *line == '=' || *line == '!';
        bool is_list = *line == '*' || *line == '~' || *line == '%';
        if (*line == '|' || *line == '>')
            return UNUSUAL;
        if (!(is_string || is_list) || line[1] == '-')
            continue;
        size_t count = 0;
        for (const uint8_t *digit = line + 1; digit < line_end - 1; digit++)
            if (*digit < '0' || *digit > '9' || (count = 10 * count + (*digit - '0')) > most_bytes)
                return UNUSUAL;
        if (is_list)
            wanted += *line == '%' ? 2 * count : count;
        else if ((size += count + 2) > usable)
            return size > most_bytes ? UNUSUAL : INCOMPLETE;
    }
    *value = (struct argument){start, size};
    *at += size;
    return VALUE;
}
