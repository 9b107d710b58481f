// Sends first tries, alone or in bundles, and settles each as ANSWERED or ODD.
#pragma once

#include "express_state.h"

// What is in flight is limited by weight, so that it fits the sockets' buffers at both ends. A datagram
// weighs as a full one. A bundled request weighs its own bytes. Any weighs as its answer if that is likely to be larger.
enum { DATAGRAM_WEIGHT = MAX_DATAGRAM_BYTES, MAX_WEIGHT = DATAGRAMS_IN_FLIGHT * DATAGRAM_WEIGHT };

// Whether there are enough for any command.
static inline bool has_spare_tries(const struct express *ex) { return ex->tries_taken + MAX_LINE <= MAX_TRIES; }

static inline struct try *take_try(struct express *ex) {
    struct try *try = ex->free_tries;
    if (try)
        ex->free_tries = try->next_in_line;
    else
        try = &ex->tries[ex->tries_used++];
    ex->tries_taken++;
    memset(try, 0, offsetof(struct try, space));
    try->data = try->space;
    return try;
}

// Makes `data` large enough, and may lose what it held. NULL means that an exception is set.
static inline uint8_t *make_room(struct try *try, size_t size) {
    uint8_t *data = size > TRY_BYTES ? malloc(size) : try->space;
    if (!data)
        return no_memory();
    if (try->data != try->space)
        free(try->data);
    return try->data = data;
}

static inline void free_try(struct express *ex, struct try *try) {
    Py_CLEAR(try->reply);
    make_room(try, 0);
    free(try->answer.message);
    ex->tries_taken--;
    try->state = FREE;
    try->next_in_line = ex->free_tries;
    ex->free_tries = try;
}

// The GET of this key that has not been sent yet, if there is one.
static inline struct try *leader_for(struct express *ex, const uint8_t *key_id) {
    struct try *try = ex->leaders[hash_of(key_id) % LEADER_SLOTS];
    return try && try->state == UNSENT && try->op == OP_GET && !memcmp(try->key_id, key_id, ID_BYTES) ? try : NULL;
}

static inline void follow(struct express *ex, struct try *leader, struct try *try) {
    try->state = FOLLOWING;
    try->leader = leader;
    try->follower = leader->follower;
    leader->follower = try;
    ex->counts[COUNT_SHARED]++;
}

static inline void queue_to_send(struct express *ex, struct try *try) {
    if (try->op == OP_GET || try->is_viewable)
        try->is_unlikely = plan_read(&ex->sightings, &ex->ids, try->key_id, try->is_viewable ? try->data : NULL, try->size, &try->assembly);
    if (try->op == OP_GET)
        ex->leaders[hash_of(try->key_id) % LEADER_SLOTS] = try;
    try->state = UNSENT;
    try->next_to_send = NULL;
    *(ex->first_to_send ? &ex->last_to_send->next_to_send : &ex->first_to_send) = try;
    ex->last_to_send = try;
}

static inline bool is_up_to_date(const struct express *ex, const struct try *try) { return ex->now >= ex->shards[try->shard].alone_until; }

static inline int offer_for(const struct express *ex, const struct try *try) {
    return ex->takes_pieces && is_up_to_date(ex, try) ? offer_of(MAX_PIECES) : 0;
}

static inline uint8_t *add_message(struct express *ex, int op, const struct try *first, size_t body_bytes) {
    return add_request(ex->datagrams, &ex->out, op, first->request_id, first->key_id, offer_for(ex, first), body_bytes);
}

static inline bool is_for_view(const struct express *ex, const struct try *try) { return try->assembly.kind && is_up_to_date(ex, try); }

static inline void add_parts(struct express *ex, struct try *try) {
    ask_for_parts(ex->datagrams, &ex->out, &try->assembly, try->request_id, offer_for(ex, try), try->data, try->size);
}

static inline void add_alone(struct express *ex, struct try *try) {
    size_t pass_bytes = try->op == OP_EXECUTE ? PASS_BYTES : 0;
    uint8_t *at = add_message(ex, try->op, try, pass_bytes + try->size);
    memcpy(mempcpy(at, try->owner + AT_PASS_IN_OWNER, pass_bytes), try->data, try->size);
    cut_last(ex->datagrams, &ex->out, 0);
}

// `first` is the first of its bundle, or itself.
static inline void note_sent(struct express *ex, struct try *try, const struct try *first) {
    try->state = FLYING;
    try->sent_at = ex->now;
    try->request_id = ex->next_id++;
    try->first_id = first->request_id;
    memcpy(try->first_key_id, first->key_id, ID_BYTES);
    memcpy(try->owner, ex->shards[try->shard].owner, OWNER_BYTES);
    ex->by_id[try->request_id % ID_SLOTS] = try;
}

static inline void send_alone(struct express *ex, struct try *try) {
    try->is_sample = try->is_unlikely;
    note_sent(ex, try, try);
    (is_for_view(ex, try) ? add_parts : add_alone)(ex, try);
}

static inline void send_bundles(struct express *ex, struct shard *shard) {
    for (struct try *first = shard->first, *end; first; first = end) {
        size_t size = PASS_BYTES + BUNDLED_REQUEST_BYTES + first->size;
        int count = 1;
        for (end = first->next_to_send; end && count < BUNDLE_REQUESTS; end = end->next_to_send, count++) {
            if (AT_BODY + size + BUNDLED_REQUEST_BYTES + end->size > MAX_DATAGRAM_BYTES)
                break;
            size += BUNDLED_REQUEST_BYTES + end->size;
        }
        if (count == 1) {
            send_alone(ex, first);
            continue;
        }
        for (struct try *try = first; try != end; try = try->next_to_send)
            note_sent(ex, try, first);
        uint8_t *at = add_message(ex, OP_BUNDLE, first, size);
        at[AT_LENGTH - AT_BODY] = count;
        at = mempcpy(at, shard->owner + AT_PASS_IN_OWNER, PASS_BYTES);
        for (struct try *try = first; try != end; try = try->next_to_send)
            at = put_bundled(at, try->op, try->key_id, try->data, try->size);
    }
    shard->first = NULL;
}

static inline bool may_bundle(struct express *ex, const struct try *try) {
    if (!is_up_to_date(ex, try) || try->size > INLINE_VALUE_BYTES)
        return false;
    return (try->op != OP_GET && !try->assembly.kind) || (try->is_unlikely && may_bundle_read(&ex->sightings));
}

static inline bool can_send(const struct express *ex) { return ex->first_to_send && ex->weight < MAX_WEIGHT; }

static inline void send_due(struct express *ex) {
    for (; ex->first_due; ex->first_due = ex->first_due->next_due)
        send_bundles(ex, ex->first_due);
    ex->gathered += ex->due;
    ex->gathered_at = ex->now;
    ex->due = 0;
}

static inline bool is_gathering(const struct express *ex) {
    return ex->gathered >= ex->gather_least && ex->gathered >= ex->gather_per_shard * ex->shard_count &&
           ex->due < ex->gather_most && ex->now - ex->gathered_at < ex->gather_s;
}

// Returns whether it has sent anything.
static inline bool send_tries(struct express *ex) {
    uint64_t first_id = ex->next_id;
    while (can_send(ex)) {
        struct try *try = ex->first_to_send;
        struct shard *shard = &ex->shards[try->shard];
        int bytes = BUNDLED_REQUEST_BYTES + try->size;
        ex->first_to_send = try->next_to_send;
        try->next_to_send = NULL;
        try->was_due = may_bundle(ex, try);
        bool has_company = try->was_due && shard->first;
        int datagrams = is_for_view(ex, try) ? try->assembly.wanted : datagrams_for(PASS_BYTES + try->size);
        int own = has_company ? bytes : datagrams * DATAGRAM_WEIGHT;
        int answer = try->was_due ? ex->bundled_weight : ex->alone_weight;
        try->weight = own > answer ? own : answer;
        ex->due += try->was_due;
        if (!try->was_due) {
            send_alone(ex, try);
        } else if (has_company) {
            shard->last = shard->last->next_to_send = try;
        } else {
            shard->first = shard->last = try;
            shard->next_due = ex->first_due;
            ex->first_due = shard;
        }
        ex->weight += try->weight;
    }
    if (ex->due && !is_gathering(ex))
        send_due(ex);
    send_datagrams(ex->datagrams, &ex->out);
    return ex->next_id != first_id;
}

// Settles a FLYING try, and those that follow it.
static inline void settle(struct express *ex, struct try *try, enum state state) {
    ex->weight -= try->weight;
    ex->gathered -= try->was_due;
    for (; try; try = try->follower) {
        try->state = state;
        try->seat->is_stopped |= state == ODD;
        if (!--try->seat->unsettled) {
            try->seat->busy_keys = try->seat->namings = 0;
            try->seat->is_blocked = false;
        }
        bool ends_command = state == ANSWERED && (!try->head || !--try->head->missing);
        if (ends_command && try->head)
            try->head->state = ANSWERED;
        ex->counts[COUNT_EXPRESS_COMMANDS] += ends_command;
        enqueue(ex, TO_DELIVER, try->seat);
    }
}

// False means, here and below, that an exception is set.
static inline bool answer_get(struct express *ex, struct try *leader, const struct value *value) {
    bool is_hit = value->layer != LAYER_NONE;
    note_answer(&ex->sightings, &leader->assembly, false, leader->key_id, value, leader->is_sample);
    ex->counts[value->layer]++;
    for (struct try *try = leader; try; try = try->follower) {
        const char *null = try->seat->protocol == 3 ? "_\r\n" : "$-1\r\n";
        if (!make_room(try, value->size + FRAMING_BYTES))
            return false;
        uint8_t *end = value->data ? put_string(try->data, value->data, value->size) : mempcpy(try->data, null, strlen(null));
        try->size = end - try->data;
        ex->counts[COUNT_EXPRESS_READS]++;
        ex->counts[COUNT_SHARED_HITS] += is_hit && try != leader;
    }
    settle(ex, leader, ANSWERED);
    return true;
}

static inline bool answer_command(struct express *ex, struct try *try, const struct value *reply) {
    if (try->is_viewable)
        note_answer(&ex->sightings, &try->assembly, true, try->key_id, reply, try->is_sample);
    if (!make_room(try, reply->size))
        return false;
    memcpy(try->data, reply->data, try->size = reply->size);
    ex->counts[reply->layer]++;
    settle(ex, try, ANSWERED);
    return true;
}

static inline bool give_up(struct express *ex, struct try *try, const uint8_t *reply, size_t size) {
    settle(ex, try, ODD);
    return !reply || (try->reply = PyBytes_FromStringAndSize((const char *)reply, size));
}

static inline void learn_owner(struct express *ex, const uint8_t *owner) {
    uint16_t first = read_number(owner, 2), last = read_number(owner + 2, 2);
    // A range that lies across two shards tells of a newer layout than the one that is known.
    if (first > last || ex->shard_of[first] != ex->shard_of[last])
        return;
    struct shard *shard = &ex->shards[ex->shard_of[first]];
    memcpy(shard->owner, owner, OWNER_BYTES);
    shard->has_pass = shard->is_owner_new = true;
}

static inline struct try *flying(struct express *ex, uint64_t request_id) {
    struct try *try = ex->by_id[request_id % ID_SLOTS];
    return try && try->state == FLYING && try->request_id == request_id ? try : NULL;
}

static inline struct try *flying_in_bundle(struct express *ex, const uint8_t *reply, int position) {
    uint64_t first_id = read_number(reply + AT_REQUEST_ID, 8);
    struct try *try = flying(ex, first_id + position);
    return try && try->first_id == first_id && !memcmp(try->first_key_id, reply + AT_KEY_ID, ID_BYTES) ? try : NULL;
}

static inline void weigh_answer(struct express *ex, const struct try *try, size_t weight) {
    float *usual = try->was_due ? &ex->bundled_weight : &ex->alone_weight;
    *usual += (weight - *usual) / 64;
}

// Takes a reply to a FLYING try. `is_sound` says that it has this version, and a length that it may have.
static inline bool take_answer(struct express *ex, struct try *try, const uint8_t *reply, size_t size, bool is_sound) {
    struct shard *shard = &ex->shards[try->shard];
    struct value value;
    if (is_sound && try->op == OP_GET && plain_value(reply, size, &value)) {
        shard->has_answered |= value.layer == LAYER_NONE;
        return answer_get(ex, try, &value);
    }
    bool is_result = is_sound && reply[AT_OP] == OP_RESULT && size >= AT_PAYLOAD;
    // An error in RESP is not plain: the Python counts those.
    if (is_result && try->op != OP_GET && reply[AT_STATUS] == STATUS_BYTES && size > AT_PAYLOAD && reply[AT_PAYLOAD] != '-') {
        shard->has_answered = true;
        return answer_command(ex, try, &(struct value){reply + AT_PAYLOAD, size - AT_PAYLOAD, LAYER_NONE});
    }
    ex->takes_pieces |= is_result && reply[AT_STATUS] == STATUS_USE_STREAM;
    return give_up(ex, try, reply, size);
}

static inline bool take_bundled(struct express *ex, const uint8_t *reply, size_t size) {
    struct answer answer;
    uint8_t alone[MAX_DATAGRAM_BYTES];
    bool has_learned = false;
    for (size_t at = AT_PAYLOAD; next_answer(reply, size, &at, &answer);) {
        struct try *try = flying_in_bundle(ex, reply, answer.position);
        if (!try)
            continue;
        if (!has_learned)
            learn_owner(ex, reply + AT_BODY);
        has_learned = true;
        weigh_answer(ex, try, BUNDLED_ANSWER_BYTES + answer.size);
        if (!take_answer(ex, try, alone, put_reply_alone(alone, reply, &answer, try->op, try->key_id), true))
            return false;
    }
    return true;
}

// Takes a reply to a FLYING try that does not have its key's id.
static inline bool take_part_of(struct express *ex, struct try *try, const uint8_t *reply, size_t size) {
    struct assembly *assembly = &try->assembly;
    struct value value;
    enum progress progress = take_part(assembly, &try->parts_come, reply, size, &value);
    if (progress == WHOLE)
        return (try->op == OP_GET ? answer_get : answer_command)(ex, try, &value);
    if (progress == REFUSED)
        ex->shards[try->shard].alone_until = ex->now + ex->alone_s;
    int more = (assembly->wanted - assembly->asked) * DATAGRAM_WEIGHT;
    if (progress == ASK_FOR_MORE && ex->weight < MAX_WEIGHT) {
        try->weight += more;
        ex->weight += more;
        add_parts(ex, try);
    } else if (progress > WAIT) {
        assembly->is_given_up = true;
        add_alone(ex, try);
    }
    return true;
}

static inline bool take_reply(struct express *ex, const uint8_t *reply, size_t size) {
    if (size < AT_BODY)
        return true;
    bool is_sound = reply[0] == WIRE_VERSION && size <= MAX_DATAGRAM_BYTES;
    if (reply[AT_OP] == OP_BUNDLED)
        return !is_sound || take_bundled(ex, reply, size);
    struct try *try = flying(ex, read_number(reply + AT_REQUEST_ID, 8));
    if (!try)
        return true;
    if (memcmp(try->key_id, reply + AT_KEY_ID, ID_BYTES))
        return take_part_of(ex, try, reply, size);
    if (reply[AT_OP] == OP_ANSWER_PIECE) {
        if (!is_sound_piece(reply, size))
            return true;
        if (!try->answer.message)
            weigh_answer(ex, try, reply[AT_COUNT] * DATAGRAM_WEIGHT);
        if (!join(&try->answer, reply, size))
            return true;
        reply = try->answer.message;
        size = try->answer.size;
    } else if (try->first_id != try->request_id || !try->was_due) {
        weigh_answer(ex, try, DATAGRAM_WEIGHT);
    }
    if (is_sound && reply[AT_OP] == OP_RESULT && size >= AT_PAYLOAD) {
        learn_owner(ex, reply + AT_BODY);
        bool refuses_bundles = refuses_op(reply, size, OP_BUNDLE);
        if (refuses_bundles || refuses_op(reply, size, OP_PIECE))
            ex->shards[try->shard].alone_until = ex->now + ex->alone_s;
        if (refuses_bundles) {
            for (int position = 0; position < BUNDLE_REQUESTS; position++)
                if ((try = flying_in_bundle(ex, reply, position)))
                    add_alone(ex, try);
            return true;
        }
    }
    bool is_taken = take_answer(ex, try, reply, size, is_sound);
    free(try->answer.message);
    try->answer.message = NULL;
    return is_taken;
}

// Returns how many datagrams have come, or -1 with an exception set.
static inline int take_replies(struct express *ex) {
    int total = 0;
    for (int count = BATCH; count == BATCH && total < MAX_TRIES; total += count) {
        count = receive_datagrams(ex->datagrams, &ex->in, 0, BATCH);
        for (int i = 0; i < count; i++)
            if (!take_reply(ex, ex->in.data[i], ex->in.headers[i].msg_len))
                return -1;
    }
    send_datagrams(ex->datagrams, &ex->out);
    return total;
}

static inline void give_up_late_tries(struct express *ex) {
    for (struct try *try = ex->tries; ex->weight && try < ex->tries + ex->tries_used; try++)
        if (try->state == FLYING && ex->now - try->sent_at >= ex->late_s)
            settle(ex, try, ODD);
}
