// Serves plain requests from the socket to Redis and back, without the interpreter.
//
// It decides nothing. A request is plain if, by the tables that the Python keeps, its command has
// one key, no check would stop it, and no switch can serve that key. For a write to a cached key the
// Python has named the invalidations, and the write is plain if they are all acknowledged at once.
// A read of one is plain if Redis, once it has answered, has no change to a cached key to tell of.
// Any other request, and any error or long reply of Redis, goes back to the Python. lane.py has the
// other half.
#include "key_ids.h"
#include "resp.h"
#include "requests.h"

#include <arpa/inet.h>
#include <poll.h>
#include <sched.h>

enum { SERVED = 1, TOKENS = 1 << 16, SPAN_BYTES = 4 };
enum { WATCH_BUCKETS = 1 << 18, SMALL_PAYLOAD_BYTES = 16, MOST_REQUESTS = BATCH * BUNDLE_REQUESTS };
enum { MOST_BUNDLED_BYTES = INLINE_VALUE_BYTES - OWNER_BYTES };
// Positions in a `Plain` of commands.py.
enum { RULE_LEAST, RULE_MOST, RULE_WRITES, RULE_FORM };
// After so many requests the Python gets its turn.
enum { REQUESTS_PER_RUN = 512, READ_MARKS = 4096 };
// An update has no more than its header if it invalidates. Its acknowledgement repeats the middle.
enum { OP_ACCEPTED = 0x30, UDP_PORT = 7390, UPDATE_BYTES = 24, AT_TICKET = 4, AT_TIME = 20, ADDRESS_BYTES = 4 };
static const double ACKNOWLEDGEMENTS_S = 200e-6;
enum { FD_DATAGRAMS, FD_STORE, FD_BELL, FD_STREAMS, FDS };

struct invalidation {
    struct sockaddr_in to;
    uint8_t update[UPDATE_BYTES];
    // The write that waits for it, or NULL once it is acknowledged.
    struct request *request;
};

struct workspace {
    // Another thread clears it as it takes the lock, since what the lane was told may then change.
    volatile uint64_t undisturbed;
    // These only grow. The last counts the receipts' payloads that are not small.
    uint64_t rounds, reads, writes, payload_bytes;
    uint32_t marks;
    struct ids ids;
    struct unfinished unfinished;
    struct inbox in;
    struct outbox out;
    struct invalidation invalidations[BATCH];
    struct request requests[MOST_REQUESTS], *taken[MOST_REQUESTS];
    uint8_t commands[BATCH * RECEIVE_BYTES * 2];
    uint8_t replies[1 << 20];
    // The full names of the keys in a batch's commands, unless those are of database 0.
    uint8_t names[1 << 18];
};

struct lane {
    struct workspace *space;
    struct pollfd fds[FDS];
    // The Python's tables, and the lists in which it is told of reads, writes and invalidations.
    PyObject *lock, *plain, *lines, *ready_invalidations, *oversized, *scripts, *receipts, *recents[2];
    // The connection on which Redis names changes, or -1; and the keys that it has named.
    int changes_fd;
    PyObject *changed;
    PyObject *reads, *writes, *revoked;
    const uint8_t *states, *spans, *owner;
    uint64_t *last_writes;
    double *loads;
    Py_ssize_t spans_size, max_value_bytes;
    unsigned long long incarnation, horizon_us, write_number;
    double started_at;
    int protocol, database, has_replicas;

    int received, parsed, count, taken, answered, served, error, invalidations, invalidations_sent;
    bool reads_cached_keys, is_confirmed, awaits_changes;
    // For each datagram that has finished a request in pieces, that request.
    struct whole wholes[BATCH];
    size_t commands_size, replies_size, replies_at, names_size;
    // The datagram that the last message in the outbox answers, if that is a BUNDLED; or else -1.
    int open_bundle;
    PyObject *others, *stamp, *under_way;
    // The batch's latest receipt, and the latest command name that it looked up, with its rule.
    PyObject *receipt, *rule;
    int receipt_status;
    struct argument receipt_payload, rule_name;
    // By a few bits of the id, the reads of this run, which the Python has yet to hear of.
    bool was_read[READ_MARKS];
};

static PyObject *datagram_object(struct lane *lane, int index, const uint8_t *data, size_t size) {
    struct sockaddr_in *peer = &lane->space->in.peers[index];
    char host[INET_ADDRSTRLEN];
    inet_ntop(AF_INET, &peer->sin_addr, host, sizeof host);
    return Py_BuildValue("y#(si)", data, (Py_ssize_t)size, host, ntohs(peer->sin_port));
}

static bool hand_over(struct lane *lane, PyObject *list, const struct request *request) {
    uint8_t alone[RECEIVE_BYTES];
    const uint8_t *message = request->position == ALONE ? request->message : alone;
    size_t size = request->position == ALONE ? (size_t)(request->end - message) : put_alone(alone, request);
    return append_new(list, datagram_object(lane, request->datagram, message, size));
}

// Whether the Python's tables have this command as plain, and of its op's kind; or -1 with an exception set.
static int is_plain_command(struct lane *lane, struct request *request) {
    char upper[32];
    struct argument name = request->words[0], script = request->words[1];
    if (name.size > sizeof upper)
        return 0;
    if (!lane->rule || !are_equal(name, lane->rule_name)) {
        for (size_t at = 0; at < name.size; at++)
            upper[at] = name.data[at] - 32 * (name.data[at] >= 'a' && name.data[at] <= 'z');
        PyObject *object = PyBytes_FromStringAndSize(upper, name.size);
        lane->rule = object ? PyDict_GetItemWithError(lane->plain, object) : NULL;
        lane->rule_name = name;
        Py_XDECREF(object);
    }
    PyObject *rule = lane->rule;
    if (!rule)
        return PyErr_Occurred() ? -1 : 0;
    long least = PyLong_AsLong(PyTuple_GetItem(rule, RULE_LEAST)), most = PyLong_AsLong(PyTuple_GetItem(rule, RULE_MOST));
    long form = PyLong_AsLong(PyTuple_GetItem(rule, RULE_FORM));
    if (request->arguments < least || request->arguments > most || (PyTuple_GetItem(rule, RULE_WRITES) == Py_True) != is_write(request))
        return 0;
    if (form != FORM_SCRIPT)
        return form == FORM_KEY;
    request->key = request->words[SCRIPT_KEY_AT];
    if (!are_equal(request->words[SCRIPT_KEY_AT - 1], (struct argument){(const uint8_t *)"1", 1}))
        return 0;
    return verdict_on(lane->scripts, script) == Py_True ? 1 : PyErr_Occurred() ? -1 : 0;
}

// Whether the request is for the database that is selected. Its key then has its full name.
static bool name_key(struct lane *lane, struct request *request) {
    struct argument key = request->key;
    bool has_prefix = key.size >= sizeof NAME_PREFIX && !memcmp(key.data, NAME_PREFIX, sizeof NAME_PREFIX);
    if (!is_relayed(request)) {
        request->prefix_bytes = has_prefix ? sizeof NAME_PREFIX + 1 : 0;
        return has_prefix ? key.size > sizeof NAME_PREFIX && lane->database && key.data[sizeof NAME_PREFIX] == lane->database : !lane->database;
    }
    size_t size = sizeof NAME_PREFIX + 1 + key.size;
    if (has_prefix || request->body[1] >> 1 != lane->database || size > sizeof lane->space->names - lane->names_size)
        return false;
    if (lane->database) {
        uint8_t *name = lane->space->names + lane->names_size, *number = mempcpy(name, NAME_PREFIX, sizeof NAME_PREFIX);
        *number = lane->database;
        memcpy(number + 1, key.data, key.size);
        request->key = (struct argument){name, size};
        lane->names_size += size;
    }
    return true;
}

// Whether the request would be plain if no switch had its key; or -1 with an exception set.
static int may_pass(struct lane *lane, struct request *request) {
    if (!read_command(request, lane->max_value_bytes) || lane->states[read_number(request->id, 2)] != SERVED)
        return 0;
    if (is_write(request) && (read_number(request->message + AT_BODY, 8) != lane->incarnation ||
                              read_number(request->message + AT_BODY + 8, 8) <= lane->horizon_us))
        return 0;
    if (is_relayed(request)) {
        int plain = request->body[0] == lane->protocol ? is_plain_command(lane, request) : 0;
        if (plain <= 0)
            return plain;
    }
    if (!name_key(lane, request))
        return 0;
    uint8_t *id = request->key_id, view_id[ID_BYTES], name[8 + ID_BYTES];
    find_id(&lane->space->ids, request->key.data, request->key.size, id);
    if (request->view_kind)
        find_view_id(&lane->space->ids, request->view_kind, id, request->body, request->end - request->body, view_id);
    if (memcmp(request->view_kind ? view_id : id, request->id, ID_BYTES))
        return 0;
    request->id = id;
    if (!(request->id_object = PyBytes_FromStringAndSize((const char *)id, ID_BYTES)))
        return -1;
    if (!is_write(request))
        return request->op != OP_GET || PySet_Contains(lane->oversized, request->id_object) == 0;
    write_number(name, 8, request_id_of(request));
    memcpy(name + 8, id, ID_BYTES);
    return (request->receipt_name = PyBytes_FromStringAndSize((const char *)name, sizeof name)) ? 1 : -1;
}

// Takes the invalidations that the Python has made ready for a write's key, if it has.
static bool begin_to_invalidate(struct lane *lane, struct request *request) {
    PyObject *updates = PyDict_GetItemWithError(lane->ready_invalidations, request->id_object);
    Py_ssize_t count = updates ? PyBytes_Size(updates) / (ADDRESS_BYTES + UPDATE_BYTES) : 0;
    if (!updates || count > BATCH - lane->invalidations || PyDict_Contains(lane->receipts, request->receipt_name))
        return !PyErr_Occurred();
    request->awaited = count;
    for (const uint8_t *at = (const uint8_t *)PyBytes_AsString(updates); count--; at += ADDRESS_BYTES + UPDATE_BYTES) {
        struct invalidation *next = &lane->space->invalidations[lane->invalidations++];
        *next = (struct invalidation){{.sin_family = AF_INET, .sin_port = htons(UDP_PORT)}, .request = request};
        memcpy(&next->to.sin_addr, at, ADDRESS_BYTES);
        memcpy(next->update, at + ADDRESS_BYTES, UPDATE_BYTES);
    }
    return PyList_Append(lane->revoked, request->id_object) == 0 &&
           PyDict_DelItem(lane->ready_invalidations, request->id_object) == 0;
}

// Lets a read of a cached key pass, unless a change to the key is being dealt with or has yet to be.
static bool let_read_pass(struct lane *lane, struct request *request) {
    if (lane->changes_fd < 0 || (lane->has_replicas && request->op == OP_GET) ||
        !PyDict_Contains(lane->ready_invalidations, request->id_object))
        return true;
    PyObject *key = PyBytes_FromStringAndSize((const char *)request->key.data, request->key.size);
    int has_changed = key ? PySequence_Contains(lane->changed, key) : -1;
    Py_XDECREF(key);
    request->awaited = has_changed;
    request->reads_cached_key = true;
    return has_changed >= 0;
}

static uint8_t *add_reply(struct lane *lane, const struct request *request, int op, int status, size_t payload_bytes);

// Finds the requests in the datagrams, and what stands in the way of each. The lock is held.
static bool examine(struct lane *lane) {
    struct workspace *space = lane->space;
    for (; lane->parsed < lane->received && space->undisturbed; lane->parsed++) {
        const uint8_t *message = space->in.data[lane->parsed];
        size_t size = space->in.headers[lane->parsed].msg_len;
        if (is_piece_of_request(message, size)) {
            struct whole whole = lane->wholes[lane->parsed] = take_piece(&space->unfinished, message, size);
            if (!(message = whole.message))
                continue;
            size = whole.size;
        }
        int found = find_requests(message, size, lane->parsed, space->requests + lane->count);
        if (!found && !append_new(lane->others, datagram_object(lane, lane->parsed, message, size)))
            return false;
        if (found && space->requests[lane->count].view_kind == FURTHER_PART) {
            add_reply(lane, &space->requests[lane->count], OP_RESULT, STATUS_BUSY, 0);
            continue;
        }
        while (found--) {
            struct request *request = &space->requests[lane->count++];
            int passes = may_pass(lane, request), cached = passes > 0 ? PyDict_Contains(lane->lines, request->id_object) : 0;
            request->awaited = !passes || cached;
            if (passes < 0 || cached < 0 || (cached && !(is_write(request) ? begin_to_invalidate : let_read_pass)(lane, request)))
                return false;
        }
    }
    return true;
}

// Sends the invalidations, and looks for their acknowledgements for a moment. Whatever comes joins
// the batch, so the Python sees the acknowledgements too. Needs no GIL.
static void invalidate(struct lane *lane) {
    struct workspace *space = lane->space;
    int fd = lane->fds[FD_DATAGRAMS].fd, missing = lane->invalidations - lane->invalidations_sent;
    struct invalidation *first = space->invalidations + lane->invalidations_sent, *end = first + missing;
    lane->invalidations_sent = lane->invalidations;
    for (struct invalidation *each = first; each < end; each++)
        sendto(fd, each->update, UPDATE_BYTES, MSG_DONTWAIT, (struct sockaddr *)&each->to, sizeof each->to);
    for (double until = monotonic() + ACKNOWLEDGEMENTS_S; missing && lane->received < BATCH && monotonic() < until;) {
        int at = lane->received;
        for (lane->received += receive_datagrams(fd, &space->in, at, BATCH - at); at < lane->received; at++) {
            const uint8_t *ack = space->in.data[at];
            if (space->in.headers[at].msg_len < UPDATE_BYTES || ack[0] != WIRE_VERSION || ack[AT_OP] != OP_ACCEPTED)
                continue;
            for (struct invalidation *each = first; each < end; each++)
                if (each->request && each->to.sin_addr.s_addr == space->in.peers[at].sin_addr.s_addr &&
                    !memcmp(each->update + AT_TICKET, ack + AT_TICKET, AT_TIME - AT_TICKET))
                    each->request->awaited--, each->request = NULL, missing--;
        }
    }
}

static bool *read_mark(struct lane *lane, const struct request *request) {
    return &lane->was_read[read_number(request->id + ID_BYTES - 2, 2) % READ_MARKS];
}

// A write is noted before it is sent, so that no transaction that watches its key can miss it.
static bool note_write(struct lane *lane, const struct request *request) {
    PyObject *id = request->id_object;
    lane->space->writes++;
    lane->last_writes[read_number(request->id + ID_BYTES - 3, 3) % WATCH_BUCKETS] = lane->write_number;
    if (PyObject_SetItem(lane->receipts, request->receipt_name, lane->under_way) < 0)
        return false;
    // The write rate matters only for a key that is read too.
    if (!*read_mark(lane, request) && !PyDict_Contains(lane->recents[0], id) && !PyDict_Contains(lane->recents[1], id) &&
        !PyDict_Contains(lane->lines, id))
        return true;
    Py_ssize_t size = request->op == OP_COMMAND ? (Py_ssize_t)request->words[2].size : -1;
    return append_new(lane->writes, Py_BuildValue("Oy#n", id, request->key.data, (Py_ssize_t)request->key.size, size));
}

// Takes each request, or leaves it to the Python. The lock is held.
static bool admit(struct lane *lane) {
    struct workspace *space = lane->space;
    for (struct request *request = space->requests; request < space->requests + lane->count; request++) {
        // An empty argument takes 4 bytes on the wire and 6 in RESP.
        size_t most_bytes = 2 * (request->end - request->body) + AT_BODY;
        if (request->awaited || !space->undisturbed || lane->commands_size + most_bytes > sizeof space->commands ||
            (is_write(request) && PyDict_Contains(lane->receipts, request->receipt_name))) {
            if (!hand_over(lane, lane->others, request))
                return false;
            continue;
        }
        space->taken[lane->taken++] = request;
        lane->reads_cached_keys |= request->reads_cached_key;
        lane->commands_size = put_request(space->commands + lane->commands_size, request) - space->commands;
        if (is_write(request) && !note_write(lane, request))
            return false;
    }
    for (; lane->parsed < lane->received; lane->parsed++) {
        size_t size = space->in.headers[lane->parsed].msg_len;
        if (!append_new(lane->others, datagram_object(lane, lane->parsed, space->in.data[lane->parsed], size)))
            return false;
    }
    return true;
}

static bool must_invalidate(const struct lane *lane) { return lane->invalidations_sent < lane->invalidations; }

static bool examine_and_admit(struct lane *lane) { return examine(lane) && (must_invalidate(lane) || admit(lane)); }

static bool with_lock(struct lane *lane, bool step(struct lane *)) {
    PyObject *locked = PyObject_CallMethodObjArgs(lane->lock, NAME("acquire"), NULL), *type, *value, *trace;
    if (!locked)
        return false;
    Py_DECREF(locked);
    bool sound = step(lane);
    PyErr_Fetch(&type, &value, &trace);
    Py_XDECREF(PyObject_CallMethodObjArgs(lane->lock, NAME("release"), NULL));
    PyErr_Restore(type, value, trace);
    return sound;
}

static bool take_batch(struct lane *lane) {
    static const char unanswered[] = "the store has not answered";
    lane->stamp = PyLong_FromDouble((monotonic() - lane->started_at) * 1e6 + 1);
    lane->under_way = lane->stamp ? Py_BuildValue("Oiy", lane->stamp, STATUS_UNKNOWN, unanswered) : NULL;
    while (lane->under_way && with_lock(lane, examine_and_admit)) {
        if (!must_invalidate(lane))
            return true;
        Py_BEGIN_ALLOW_THREADS
        invalidate(lane);
        Py_END_ALLOW_THREADS
    }
    return false;
}

// The kind of the reply at `*at`. For a usual one, `*at` moves past it.
static enum reply reply_to(struct lane *lane, const struct request *request, size_t *at, struct argument *value) {
    size_t room = room_for_answer(request->message), limit = lane->max_value_bytes;
    if (is_relayed(request))
        return next_whole_reply(lane->space->replies, lane->replies_size, at, room - OWNER_BYTES, value);
    room = room <= limit ? room : limit > INLINE_VALUE_BYTES ? limit : INLINE_VALUE_BYTES;
    return next_reply(lane->space->replies, lane->replies_size, at, is_write(request), room, value);
}

// Sends the commands, and reads until all replies are there or one is unusual. Returns whether they
// all are. Needs no GIL. The socket's own timeouts bound each wait.
static bool ask_store(struct lane *lane) {
    int fd = lane->fds[FD_STORE].fd;
    for (size_t sent = 0; sent < lane->commands_size;) {
        ssize_t size = send(fd, lane->space->commands + sent, lane->commands_size - sent, MSG_NOSIGNAL);
        if (size < 0 && errno != EINTR) {
            lane->error = errno;
            return false;
        }
        sent += size > 0 ? size : 0;
    }
    struct argument value;
    size_t at = 0;
    for (int whole = 0; whole < lane->taken;) {
        enum reply kind = reply_to(lane, lane->space->taken[whole], &at, &value);
        size_t room = sizeof lane->space->replies - lane->replies_size;
        if (kind == UNUSUAL || (kind == INCOMPLETE && !room))
            return false;
        if (kind != INCOMPLETE) {
            whole++;
            continue;
        }
        ssize_t size = recv(fd, lane->space->replies + lane->replies_size, room, 0);
        if (size <= 0) {
            lane->error = !size ? ECONNRESET : errno == EINTR ? 0 : errno;
            return false;
        }
        lane->replies_size += size;
    }
    return true;
}

// Redis names a change ahead of any later reply. So if the first that comes is the reply to this PING,
// no cached key had changed when it answered the batch. Anything else is left to the Python. Needs no GIL.
static bool has_nothing_changed(struct lane *lane) {
    static const char ping[] = "*1\r\n$4\r\nPING\r\n", pong[] = "+PONG\r\n";
    char first[sizeof pong - 1];
    bool is_next = send(lane->changes_fd, ping, sizeof ping - 1, MSG_NOSIGNAL) == sizeof ping - 1 &&
                   recv(lane->changes_fd, first, sizeof first, MSG_PEEK) == sizeof first && !memcmp(first, pong, sizeof first);
    lane->awaits_changes = !is_next || recv(lane->changes_fd, first, sizeof first, 0) != sizeof first;
    return !lane->awaits_changes;
}

// Returns where the payload goes. A RESULT and a BUNDLED get the owner block of the request's key.
static uint8_t *add_reply(struct lane *lane, const struct request *request, int op, int status, size_t payload_bytes) {
    struct workspace *space = lane->space;
    if (space->out.count == BATCH)
        send_datagrams(lane->fds[FD_DATAGRAMS].fd, &space->out);
    size_t owner_bytes = op == OP_VALUE ? 0 : OWNER_BYTES;
    uint8_t *reply = add_datagram(&space->out, &space->in.peers[request->datagram], AT_BODY + owner_bytes + payload_bytes);
    memcpy(reply + AT_REQUEST_ID, request->message + AT_REQUEST_ID, AT_STATUS - AT_REQUEST_ID);
    if (op != OP_BUNDLED) {
        write_number(reply + AT_REQUEST_ID, 8, request_id_of(request));
        memcpy(reply + AT_KEY_ID, request->id, ID_BYTES);
    }
    reply[AT_OP] = op;
    reply[AT_STATUS] = status;
    memcpy(reply + AT_BODY, lane->owner, owner_bytes);
    uint64_t token = read_number(request->id, 2);
    for (const uint8_t *span = lane->spans; owner_bytes && span < lane->spans + lane->spans_size; span += SPAN_BYTES)
        if (read_number(span, 2) <= token && token <= read_number(span + 2, 2))
            memcpy(reply + AT_BODY, span, SPAN_BYTES);
    lane->open_bundle = op == OP_BUNDLED ? request->datagram : -1;
    return reply + AT_BODY + owner_bytes;
}

static void answer(struct lane *lane, const struct request *request, int status, struct argument payload) {
    struct outbox *out = &lane->space->out;
    size_t size = BUNDLED_ANSWER_BYTES + payload.size;
    uint8_t *at;
    if (request->position == ALONE || size > MOST_BUNDLED_BYTES) {
        at = add_reply(lane, request, request->op == OP_GET ? OP_VALUE : OP_RESULT, status, payload.size);
    } else {
        if (lane->open_bundle != request->datagram || out->sizes[out->count - 1] + size > MAX_DATAGRAM_BYTES)
            add_reply(lane, request, OP_BUNDLED, STATUS_BYTES, 0);
        at = out->data + out->used;
        out->used += size;
        out->sizes[out->count - 1] += size;
        *at++ = request->position;
        *at++ = status;
        write_number(at, 2, payload.size);
        at += 2;
    }
    if (payload.size)
        memcpy(at, payload.data, payload.size);
    cut_last(lane->fds[FD_DATAGRAMS].fd, out, lane->incarnation + lane->space->marks++);
}

static void add_load(struct lane *lane, const struct request *request) { lane->loads[read_number(request->id, 2)]++; }

static bool book(struct lane *lane, const struct request *request, int status, struct argument payload) {
    add_load(lane, request);
    if (!is_write(request)) {
        lane->space->reads++;
        // No switch has counted a bundled read, so no agent will ask about it.
        bool is_command = request->view_kind == OF_COMMAND;
        if (!is_command && (request->op != OP_GET || (request->position != ALONE && !lane->has_replicas)))
            return true;
        *read_mark(lane, request) = true;
        int is_first_try = !request->message[AT_ATTEMPT];
        Py_ssize_t key_bytes = request->key.size, size = payload.size;
        if (!is_command)
            return append_new(lane->reads, Py_BuildValue("Oy#niyy", request->id_object, request->key.data, key_bytes, size, is_first_try, "", ""));
        return append_new(lane->reads, Py_BuildValue("y#y#niy#O", request->message + AT_KEY_ID, (Py_ssize_t)ID_BYTES, request->key.data, key_bytes, size,
                                                     is_first_try, request->body, (Py_ssize_t)(request->end - request->body), request->id_object));
    }
    lane->space->payload_bytes += payload.size > SMALL_PAYLOAD_BYTES ? payload.size : 0;
    // Neighbours with the same result share one.
    if (!lane->receipt || status != lane->receipt_status || !are_equal(payload, lane->receipt_payload)) {
        Py_XDECREF(lane->receipt);
        lane->receipt = Py_BuildValue("Oiy#", lane->stamp, status, payload.data, (Py_ssize_t)payload.size);
        lane->receipt_status = status;
        lane->receipt_payload = payload;
    }
    return lane->receipt && PyObject_SetItem(lane->receipts, request->receipt_name, lane->receipt) == 0;
}

// Answers in order, for as long as the replies are the usual ones.
static bool answer_all(struct lane *lane) {
    static const uint8_t zero[8], one[8] = {[7] = 1};
    for (; lane->answered < lane->taken && lane->space->undisturbed; lane->answered++) {
        const struct request *request = lane->space->taken[lane->answered];
        struct argument payload = {zero, 0};
        if (request->reads_cached_key && !lane->is_confirmed)
            break;
        enum reply kind = reply_to(lane, request, &lane->replies_at, &payload);
        if (kind == INCOMPLETE || kind == UNUSUAL)
            break;
        if (kind == OK)
            payload = (struct argument){(const uint8_t *)"OK", 2};
        else if (kind == ZERO || kind == ONE)
            payload = (struct argument){kind == ONE ? one : zero, 8};
        int status = kind == NIL ? STATUS_NIL : kind == ZERO || kind == ONE ? STATUS_INTEGER : STATUS_BYTES;
        answer(lane, request, status, payload);
        if (!book(lane, request, status, payload))
            return false;
    }
    return true;
}

static void end_batch(struct lane *lane) {
    while (lane->count) {
        struct request *request = &lane->space->requests[--lane->count];
        Py_CLEAR(request->id_object);
        Py_CLEAR(request->receipt_name);
    }
    for (struct whole *whole = lane->wholes; whole < lane->wholes + lane->parsed; whole++) {
        free(whole->message);
        whole->message = NULL;
    }
    Py_CLEAR(lane->stamp);
    Py_CLEAR(lane->under_way);
    Py_CLEAR(lane->receipt);
    lane->rule = NULL;
    lane->reads_cached_keys = false;
    lane->parsed = lane->taken = lane->answered = lane->invalidations = lane->invalidations_sent = 0;
    lane->commands_size = lane->replies_size = lane->replies_at = lane->names_size = 0;
    lane->open_bundle = -1;
}

// Returns when the Python has something to do.
static bool serve(struct lane *lane, double until) {
    struct workspace *space = lane->space;
    struct pollfd *fds = lane->fds;
    for (bool goes_on = true;;) {
        int count = 0;
        Py_BEGIN_ALLOW_THREADS
        bool has_answered = space->out.count;
        send_datagrams(fds[FD_DATAGRAMS].fd, &space->out);
        // A client on this processor need not wait for the Python's turn to end.
        if (has_answered && !goes_on)
            sched_yield();
        // A store that has something to say unasked has hung up, and must not be sent a write.
        if (goes_on && poll(fds, FDS, milliseconds_until(until)) > 0) {
            if (fds[FD_STORE].revents)
                lane->error = ECONNRESET;
            else if (fds[FD_DATAGRAMS].revents)
                count = receive_datagrams(fds[FD_DATAGRAMS].fd, &space->in, 0, BATCH);
            goes_on = !fds[FD_BELL].revents && !fds[FD_STREAMS].revents && monotonic() < until;
        }
        Py_END_ALLOW_THREADS
        if (!count)
            return true;
        end_batch(lane);
        lane->received = count;
        if (!take_batch(lane))
            return false;
        if (lane->taken) {
            Py_BEGIN_ALLOW_THREADS
            lane->is_confirmed = ask_store(lane) && lane->reads_cached_keys && has_nothing_changed(lane);
            Py_END_ALLOW_THREADS
            space->rounds++;
            if (!answer_all(lane))
                return false;
        }
        lane->served += lane->taken;
        goes_on &= lane->answered == lane->taken && !PyList_Size(lane->revoked) && !PyList_Size(lane->others) &&
                   space->undisturbed && lane->served < REQUESTS_PER_RUN;
    }
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct lane lane = {0};
    PyObject *space, *states, *last_writes, *loads;
    Py_ssize_t owner_size;
    double until;
    if (!PyArg_ParseTuple(arguments, "(OiiiOOOO!O!O!O!O!OO!O!O!Kd)(iiiiOO!O!O!KKy#y#np)d", &space, &lane.fds[FD_DATAGRAMS].fd,
                          &lane.fds[FD_BELL].fd, &lane.fds[FD_STREAMS].fd, &lane.lock, &states, &last_writes,
                          &PyDict_Type, &lane.lines, &PyDict_Type, &lane.ready_invalidations, &PySet_Type, &lane.oversized,
                          &PyDict_Type, &lane.scripts,
                          &PyDict_Type, &lane.receipts, &loads, &PyList_Type, &lane.reads,
                          &PyList_Type, &lane.writes, &PyList_Type, &lane.revoked, &lane.incarnation, &lane.started_at,
                          &lane.fds[FD_STORE].fd, &lane.protocol, &lane.database, &lane.changes_fd, &lane.changed,
                          &PyDict_Type, &lane.plain, &PyDict_Type, &lane.recents[0],
                          &PyDict_Type, &lane.recents[1], &lane.write_number, &lane.horizon_us, &lane.owner, &owner_size,
                          &lane.spans, &lane.spans_size, &lane.max_value_bytes, &lane.has_replicas, &until) ||
        !(lane.space = workspace_of(space, sizeof *lane.space)) || !(lane.states = workspace_of(states, TOKENS)) ||
        !(lane.last_writes = workspace_of(last_writes, WATCH_BUCKETS * sizeof *lane.last_writes)))
        return NULL;
    if (owner_size != OWNER_BYTES || lane.spans_size % SPAN_BYTES)
        return PyErr_Format(PyExc_ValueError, "the owner block or the spans have a wrong length");
    Py_buffer counts;
    if (PyObject_GetBuffer(loads, &counts, PyBUF_WRITABLE) < 0)
        return NULL;
    lane.loads = counts.buf;
    lane.space->in.wants_peers = true;
    for (int i = 0; i < FDS; i++)
        lane.fds[i].events = POLLIN;
    PyObject *unanswered = PyList_New(0), *result = NULL;
    bool sound = unanswered && counts.len == TOKENS * sizeof *lane.loads && (lane.others = PyList_New(0)) && serve(&lane, until);
    for (int i = lane.answered; sound && i < lane.taken; i++) {
        add_load(&lane, lane.space->taken[i]);
        sound = hand_over(&lane, unanswered, lane.space->taken[i]);
    }
    if (sound)
        result = Py_BuildValue("OOy#iN", lane.others, unanswered, lane.space->replies + lane.replies_at,
                               (Py_ssize_t)(lane.replies_size - lane.replies_at), lane.error, PyBool_FromLong(lane.awaits_changes));
    end_batch(&lane);
    PyBuffer_Release(&counts);
    Py_XDECREF(lane.others);
    Py_XDECREF(unanswered);
    return result;
}

static PyObject *use_seed(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array;
    struct workspace *space;
    const uint8_t *seed;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "Oy#", &array, &seed, &size) || !(space = workspace_of(array, sizeof *space)) ||
        !set_seed(&space->ids, seed, size))
        return NULL;
    Py_RETURN_NONE;
}

static PyObject *join_piece(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array;
    struct workspace *space;
    const uint8_t *piece;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "Oy#", &array, &piece, &size) || !(space = workspace_of(array, sizeof *space)))
        return NULL;
    if (!is_piece_of_request(piece, size))
        return PyBytes_FromString("");
    struct whole whole = take_piece(&space->unfinished, piece, size);
    PyObject *request = Py_BuildValue("y#", whole.message, (Py_ssize_t)whole.size);
    free(whole.message);
    return request;
}

static PyMethodDef functions[] = {
    {"run", run, METH_VARARGS, NULL},
    {"use_seed", use_seed, METH_VARARGS, NULL},
    {"join", join_piece, METH_VARARGS, NULL},
    {0},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_lane", .m_methods = functions};

PyMODINIT_FUNC PyInit__lane(void) { return create_module(&definition, sizeof(struct workspace)); }
