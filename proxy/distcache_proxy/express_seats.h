// A connection's side of the loop: its input, the order of its commands, its replies, and leaving.
//
// Of the functions that return a bool or a pointer, false or NULL means that an exception is set.
#pragma once

#include "express_commands.h"
#include "express_tries.h"

#include <sys/epoll.h>

static inline struct seat *new_seat(struct express *ex, int protocol, int database, PyObject *back) {
    struct seat *seat = malloc(sizeof *seat);
    if (!seat)
        return no_memory();
    *seat = (struct seat){.fd = -1, .protocol = protocol, .database = database, .back = Py_NewRef(back),
                          .next_seat = ex->seats, .link = &ex->seats};
    if (ex->seats)
        ex->seats->link = &seat->next_seat;
    return ex->seats = seat;
}

// It must be in no queue.
static inline void free_seat(struct express *ex, struct seat *seat) {
    for (struct try *try = seat->first, *next; try; try = next) {
        next = try->next_in_line;
        free_try(ex, try);
    }
    if ((*seat->link = seat->next_seat))
        seat->next_seat->link = seat->link;
    Py_DECREF(seat->back);
    free(seat->input);
    free(seat->unsent);
    free(seat);
}

static inline size_t unread_bytes(const struct seat *seat) { return seat->input_bytes - seat->input_at; }

static inline bool add_input(struct seat *seat, const void *data, size_t size) {
    size_t unread = unread_bytes(seat);
    if (unread && seat->input_at)
        memmove(seat->input, seat->input + seat->input_at, unread);
    seat->input_at = 0;
    seat->input_bytes = unread;
    if (unread + size > seat->input_room) {
        uint8_t *larger = realloc(seat->input, unread + size);
        if (!larger)
            return no_memory();
        seat->input = larger;
        seat->input_room = unread + size;
    }
    memcpy(seat->input + unread, data, size);
    seat->input_bytes += size;
    return true;
}

// Turns the reading of a lent socket on or off. If the kernel refuses, the seat stops.
static inline void watch(struct express *ex, struct seat *seat, bool is_wanted) {
    struct epoll_event event = {EPOLLIN, {.fd = seat->fd}};
    if (seat->fd < 0 || seat->is_watched == is_wanted)
        return;
    bool done = epoll_ctl(ex->epoll, is_wanted ? EPOLL_CTL_ADD : EPOLL_CTL_DEL, seat->fd, &event) == 0;
    seat->is_watched = is_wanted && done;
    seat->is_stopped |= !done;
}

// From here on the socket is not touched, and may be closed.
static inline void stop(struct express *ex, struct seat *seat) {
    watch(ex, seat, false);
    if (seat->fd >= 0)
        ex->by_fd[seat->fd] = NULL;
    seat->fd = -1;
    seat->is_stopped = true;
    enqueue(ex, TO_DELIVER, seat);
}

static inline bool read_socket(struct express *ex, struct seat *seat) {
    if (unread_bytes(seat) >= READ_BYTES) {
        watch(ex, seat, false);
        return true;
    }
    ssize_t size = recv(seat->fd, ex->scratch, READ_BYTES, MSG_DONTWAIT);
    if (size > 0) {
        enqueue(ex, TO_START, seat);
        return add_input(seat, ex->scratch, size);
    }
    if (!size || (errno != EAGAIN && errno != EINTR))
        stop(ex, seat);
    return true;
}

static inline uint64_t bit_of(const uint8_t *key_id) { return 1ull << hash_of(key_id) % 64; }

// Whether an earlier command on the key is under way. GETs that share a datagram are as one.
static inline bool is_under_way(const struct seat *seat, const uint8_t *key_id, const struct try *leader) {
    if (!(seat->busy_keys & bit_of(key_id)))
        return false;
    for (const struct try *try = seat->first; try; try = try->next_in_line)
        if (try->state < ANSWERED && !memcmp(try->key_id, key_id, ID_BYTES))
            return !leader || (try != leader && try->leader != leader);
    return false;
}

static inline bool must_wait(struct express *ex, const struct seat *seat, struct command *command) {
    if (seat->is_blocked || (command->is_unbounded && seat->unsettled) || (command->naming && seat->namings & ~command->naming))
        return true;
    for (int i = 0; i < command->key_count; i++) {
        command->leaders[i] = command->op == OP_GET ? leader_for(ex, command->ids[i]) : NULL;
        if (is_under_way(seat, command->ids[i], command->leaders[i]))
            return true;
    }
    return false;
}

// Asks the Python, which finds out by the first write to a shard.
static inline bool find_pass(struct express *ex, struct shard *shard, const uint8_t *key_id) {
    PyObject *block = PyObject_CallFunction(ex->find_owner, "y#", key_id, (Py_ssize_t)ID_BYTES);
    if (block && PyBytes_Check(block) && PyBytes_Size(block) == OWNER_BYTES) {
        memcpy(shard->owner, PyBytes_AsString(block), OWNER_BYTES);
        shard->has_pass = true;
    }
    Py_XDECREF(block);
    return block;
}

static inline uint16_t shard_number(const struct express *ex, const uint8_t *key_id) { return ex->shard_of[read_number(key_id, 2)]; }

// Reads the command at the start of the input. Returns a verdict, or -1 with an exception set.
static inline int prepare(struct express *ex, const uint8_t *input, size_t size, int protocol, int database, struct command *command) {
    enum verdict verdict = read_command(ex, input, size, protocol, database, command);
    if (verdict != PLAIN)
        return verdict;
    struct shard *shard = NULL;
    for (int i = 0; i < command->key_count; i++) {
        find_id(&ex->ids, command->keys[i].data, command->keys[i].size, command->ids[i]);
        if ((shard = &ex->shards[shard_number(ex, command->ids[i])])->is_down)
            return NOT_PLAIN;
    }
    if (command->form == FORM_SCRIPT && !command->is_unbounded) {
        PyObject *is_confined = verdict_on(ex->scripts, command->words[1]);
        if (!is_confined)
            return PyErr_Occurred() ? -1 : NOT_PLAIN;
        command->is_unbounded = is_confined != Py_True;
    }
    if (command->op == OP_GET)
        return PLAIN;
    size_t pass_bytes = command->op == OP_EXECUTE ? PASS_BYTES : 0;
    if (pass_bytes + command->body_bytes > INLINE_VALUE_BYTES && ex->now < shard->alone_until)
        return NOT_PLAIN;
    if (!pass_bytes || shard->has_pass)
        return PLAIN;
    return !find_pass(ex, shard, command->ids[0]) ? -1 : shard->has_pass ? PLAIN : NOT_PLAIN;
}

static inline struct try *add_to_line(struct express *ex, struct seat *seat) {
    struct try *try = take_try(ex);
    try->seat = seat;
    try->sent_at = ex->now;
    *(seat->first ? &seat->last->next_in_line : &seat->first) = try;
    seat->length++;
    return seat->last = try;
}

static inline int tries_for(const struct command *command) { return command->key_count + (command->form == FORM_KEYS); }

// The earlier part of an MGET that reads the same key, if there is one.
static inline struct try *earlier_part(struct try *try) {
    bool may_repeat = try->head && try->seat->busy_keys & bit_of(try->key_id);
    for (struct try *part = may_repeat ? try->head->next_in_line : try; part != try; part = part->next_in_line)
        if (!memcmp(part->key_id, try->key_id, ID_BYTES))
            return part;
    return NULL;
}

static inline bool start_command(struct express *ex, struct seat *seat, const struct command *command) {
    struct try *head = NULL;
    if (command->form == FORM_KEYS) {
        head = add_to_line(ex, seat);
        head->state = UNFINISHED;
        head->parts = head->missing = command->key_count;
        head->size = put_count(head->data, '*', head->parts) - head->data;
    }
    for (int i = 0; i < command->key_count; i++) {
        struct try *try = add_to_line(ex, seat);
        struct argument body = command->op == OP_GET ? command->keys[i] : (struct argument){command->body, command->body_bytes};
        if (!make_room(try, body.size))
            return false;
        memcpy(try->data, body.data, try->size = body.size);
        memcpy(try->key_id, command->ids[i], ID_BYTES);
        try->op = command->op;
        try->is_viewable = command->is_viewable && body.size <= MAX_INLINE_KEY_BYTES;
        try->head = head;
        try->shard = shard_number(ex, try->key_id);
        struct try *leader = command->leaders[i] ? command->leaders[i] : earlier_part(try);
        if (leader)
            follow(ex, leader, try);
        else
            queue_to_send(ex, try);
        seat->unsettled++;
        seat->busy_keys |= bit_of(try->key_id);
    }
    seat->is_blocked = command->is_unbounded;
    seat->namings |= command->naming;
    seat->input_at += command->input_bytes;
    ex->counts[COUNT_COMMANDS]++;
    return true;
}

// Commands that came together are answered together, which saves both sides system calls.
static inline bool is_worth_writing(const struct seat *seat) {
    const struct try *try = seat->first;
    for (; try && try->state == ANSWERED; try = try->next_in_line)
        if (try->ends_input)
            return true;
    return seat->is_full && try != seat->first;
}

// Starts the seat's commands, up to one that must wait. With no try to spare, it queues again.
static inline bool start_commands(struct express *ex, struct seat *seat) {
    int verdict = PLAIN;
    for (struct command command; !seat->is_stopped;) {
        if (!has_spare_tries(ex)) {
            enqueue(ex, TO_START, seat);
            return true;
        }
        verdict = !unread_bytes(seat) ? CUT_SHORT
                                      : prepare(ex, seat->input + seat->input_at, unread_bytes(seat), seat->protocol, seat->database, &command);
        if (verdict != PLAIN || (seat->is_full = seat->length + tries_for(&command) > MAX_LINE))
            break;
        if (must_wait(ex, seat, &command))
            return true;
        if (!start_command(ex, seat, &command))
            return false;
    }
    if (verdict == CUT_SHORT) {
        if (seat->first)
            seat->last->ends_input = true;
        // An idle connection keeps only a small buffer.
        if (!unread_bytes(seat) && seat->input_room > RECEIVE_BYTES) {
            free(seat->input);
            seat->input = NULL;
            seat->input_at = seat->input_bytes = seat->input_room = 0;
        }
        watch(ex, seat, true);
    }
    if (seat->is_stopped || seat->fd < 0 || verdict == NOT_PLAIN)
        stop(ex, seat);
    else if (is_worth_writing(seat))
        enqueue(ex, TO_DELIVER, seat);
    return verdict >= 0;
}

// For when every try holds a reply that is kept back for commands that cannot start.
static inline void release_replies(struct express *ex) {
    for (struct seat *last = ex->queue_last[TO_START], *seat = NULL; seat != last;) {
        seat = dequeue(ex, TO_START);
        if (!seat->first) {
            enqueue(ex, TO_START, seat);
        } else if (seat->fd < 0) {
            stop(ex, seat);
        } else {
            seat->first->ends_input = true;
            enqueue(ex, TO_DELIVER, seat);
        }
    }
}

// Takes the replies that are ready off the front of the line, into `scratch`. Returns their size.
static inline size_t take_ready(struct express *ex, struct seat *seat) {
    uint8_t *end = ex->scratch;
    for (struct try *try; (try = seat->first) && try->state == ANSWERED; seat->length--) {
        end = mempcpy(end, try->data, try->size);
        seat->first = try->next_in_line;
        free_try(ex, try);
    }
    return end - ex->scratch;
}

static inline bool write_socket(struct express *ex, struct seat *seat) {
    size_t size = take_ready(ex, seat);
    ssize_t sent = size ? send(seat->fd, ex->scratch, size, MSG_DONTWAIT | MSG_NOSIGNAL) : 0;
    size_t done = sent > 0 ? sent : 0;
    if (done == size)
        return true;
    stop(ex, seat);
    if (!(seat->unsent = malloc(size - done)))
        return no_memory();
    memcpy(seat->unsent, ex->scratch + done, seat->unsent_bytes = size - done);
    return true;
}

// A reply, an `Unanswered` of express.py, or a list of those for the parts of an MGET.
static inline PyObject *item_of(const struct try *try) {
    if (try->state == UNFINISHED) {
        PyObject *parts = PyList_New(0);
        for (int left = try->parts; parts && left; left--)
            if (!append_new(parts, item_of(try = try->next_in_line)))
                Py_CLEAR(parts);
        return parts;
    }
    if (try->state == ANSWERED)
        return PyBytes_FromStringAndSize((const char *)try->data, try->size);
    if (try->leader)
        return Py_BuildValue("iy#O", try->op, try->data, (Py_ssize_t)try->size, Py_None);
    return Py_BuildValue("iy#(Ky#dO)", try->op, try->data, (Py_ssize_t)try->size, (unsigned long long)try->request_id,
                         try->owner, (Py_ssize_t)OWNER_BYTES, try->sent_at, try->reply ? try->reply : Py_None);
}

static inline bool leave(struct express *ex, struct seat *seat) {
    size_t ready_bytes = take_ready(ex, seat);
    PyObject *replies = PyBytes_FromStringAndSize(NULL, seat->unsent_bytes + ready_bytes);
    PyObject *items = replies ? PyList_New(0) : NULL;
    if (replies) {
        char *at = PyBytes_AsString(replies);
        memcpy(seat->unsent ? mempcpy(at, seat->unsent, seat->unsent_bytes) : at, ex->scratch, ready_bytes);
    }
    for (struct try *try = seat->first; items && try; try = try->next_in_line)
        if (!(try->head && try->head->state == UNFINISHED) && !append_new(items, item_of(try)))
            Py_CLEAR(items);
    const char *unread = seat->input ? (const char *)seat->input + seat->input_at : "";
    bool told = items && append_new(ex->leavers, Py_BuildValue("OOOy#", seat->back, replies, items, unread, (Py_ssize_t)unread_bytes(seat)));
    Py_XDECREF(replies);
    Py_XDECREF(items);
    free_seat(ex, seat);
    return told;
}

// For a seat of which a try has been settled, or that has stopped.
static inline bool deliver(struct express *ex, struct seat *seat) {
    if (!seat->is_stopped) {
        if (seat->fd >= 0 && is_worth_writing(seat) && !write_socket(ex, seat))
            return false;
        if (unread_bytes(seat) || !seat->is_watched)
            enqueue(ex, TO_START, seat);
    } else if (seat->fd >= 0) {
        stop(ex, seat);
    } else if (!seat->unsettled && !seat->is_queued[TO_START]) {
        // One that is still in that queue comes here again by way of `start_commands`.
        return leave(ex, seat);
    }
    return true;
}
