// Serves plain GETs, SETs and DELs from the socket to Redis and back, without the interpreter.
//
// It decides nothing. A request is plain if, by the tables that the Python keeps, no check would
// stop it and no switch can serve its key. For a write to a cached key the Python names the
// invalidations, and the write is plain if they are all acknowledged at once. Any other request, and
// any reply of Redis but the usual ones, goes back to the Python. lane.py has the other half.
#include "datagrams.h"
#include "resp.h"

#include <arpa/inet.h>
#include <poll.h>
#include <sched.h>

enum { SERVED = 1, TOKENS = 1 << 16, MOST_ARGUMENTS = 6, SPAN_BYTES = 4 };
enum { NAME_BYTES = AT_ATTEMPT - AT_REQUEST_ID };
// The journal's length at which the Python gets its turn.
enum { JOURNAL_ENTRIES = 256 };
// An update has no more than its header if it invalidates. Its acknowledgement repeats the middle.
enum { OP_ACCEPTED = 0x30, UDP_PORT = 7390, UPDATE_BYTES = 24, AT_TICKET = 4, AT_TIME = 20, ADDRESS_BYTES = 4 };
static const double ACKNOWLEDGEMENTS_S = 200e-6;
enum { FD_DATAGRAMS, FD_STORE, FD_BELL, FD_STREAMS, FDS };
enum { UNDER_WAY, STORED, NONE_DELETED, ONE_DELETED, RECEIPTS };

struct request {
    int datagram;
    // For a write, `name` is that of its receipt. For a read it is NULL.
    PyObject *key, *key_id, *name;
};

struct invalidation {
    struct sockaddr_in to;
    uint8_t update[UPDATE_BYTES];
    // That of the write which waits for it, or -1 once it is acknowledged.
    int datagram;
};

struct workspace {
    // Another thread clears it as it takes the lock, since what the lane was told may then change.
    volatile uint8_t undisturbed;
    struct inbox in;
    struct outbox out;
    struct invalidation invalidations[BATCH];
    // RESP takes at most 16 bytes more than the wire for each argument.
    uint8_t commands[BATCH * (RECEIVE_BYTES + 16 * MOST_ARGUMENTS)];
    uint8_t replies[BATCH * (INLINE_VALUE_BYTES + 16)];
};

struct lane {
    struct workspace *space;
    struct pollfd fds[FDS];
    PyObject *lock, *keyed, *revoke, *lines, *oversized, *receipts, *results[RECEIPTS], *reads, *writes;
    const uint8_t *states, *spans, *owner;
    Py_ssize_t spans_size, max_value_bytes;
    unsigned long long incarnation, horizon_us;

    struct request taken[BATCH];
    int received, count, answered, error, invalidations;
    // A bit for each datagram whose key's copies the Python has begun to take out of service.
    uint64_t revoked;
    size_t commands_size, replies_size, replies_at;
    PyObject *others;
};

static PyObject *datagram_object(struct lane *lane, int index) {
    struct inbox *in = &lane->space->in;
    char host[INET_ADDRSTRLEN];
    inet_ntop(AF_INET, &in->peers[index].sin_addr, host, sizeof host);
    return Py_BuildValue("y#(si)", in->data[index], (Py_ssize_t)in->headers[index].msg_len, host,
                         ntohs(in->peers[index].sin_port));
}

static bool is_word(struct argument argument, const char word[3]) {
    return argument.size == 3 && !memcmp(argument.data, word, 3);
}

// The number of the request's arguments, the name included; or 0 if its form is not plain.
static int parse(struct lane *lane, const uint8_t *message, size_t size, struct argument *found) {
    if (size < AT_BODY || message[0] != WIRE_VERSION || message[AT_STATUS])
        return 0;
    if (message[AT_OP] == OP_GET) {
        found[0] = (struct argument){(const uint8_t *)"GET", 3};
        found[1] = (struct argument){message + AT_BODY, size - AT_BODY};
        return 2;
    }
    size_t at = AT_BODY + PASS_BYTES;
    if (message[AT_OP] != OP_COMMAND || size < at || read_number(message + AT_BODY, 8) != lane->incarnation ||
        read_number(message + AT_BODY + 8, 8) <= lane->horizon_us)
        return 0;
    int count = 0;
    for (; at < size; at += 4 + found[count++].size) {
        if (count == MOST_ARGUMENTS || size - at < 4 || read_number(message + at, 4) > size - at - 4)
            return 0;
        found[count] = (struct argument){message + at + 4, read_number(message + at, 4)};
    }
    if (count == 2)
        return is_word(found[0], "DEL") ? 2 : 0;
    return count > 2 && is_word(found[0], "SET") && found[2].size <= (size_t)lane->max_value_bytes ? count : 0;
}

static void release(struct request *request) {
    Py_CLEAR(request->key);
    Py_CLEAR(request->key_id);
    Py_CLEAR(request->name);
}

// Whether the Python's tables let the request pass; or -1 with an exception set.
static int is_plain(struct lane *lane, const uint8_t *message, struct request *request) {
    bool is_out_of_service = lane->revoked >> request->datagram & 1;
    for (int i = 0; i < lane->invalidations; i++)
        is_out_of_service &= lane->space->invalidations[i].datagram != request->datagram;
    uint8_t id[ID_BYTES];
    if (!request->key || !request->key_id || PyErr_Occurred() || !id_of(lane->keyed, request->key, id))
        return -1;
    if (memcmp(id, message + AT_KEY_ID, ID_BYTES) || lane->states[read_number(id, 2)] != SERVED)
        return 0;
    int found = is_out_of_service ? 0 : PyDict_Contains(lane->lines, request->key_id);
    if (!found)
        found = request->name ? PyDict_Contains(lane->receipts, request->name)
                              : PySet_Contains(lane->oversized, request->key_id);
    return found < 0 ? -1 : !found;
}

// Takes a datagram, or leaves it to the Python. The lock is held.
static bool admit(struct lane *lane, int index) {
    const uint8_t *message = lane->space->in.data[index];
    struct argument arguments[MOST_ARGUMENTS];
    struct request *request = &lane->taken[lane->count];
    int count = lane->space->undisturbed ? parse(lane, message, lane->space->in.headers[index].msg_len, arguments) : 0;
    int plain = 0;
    if (count) {
        *request = (struct request){
            index, PyBytes_FromStringAndSize((const char *)arguments[1].data, arguments[1].size),
            PyBytes_FromStringAndSize((const char *)message + AT_KEY_ID, ID_BYTES),
            message[AT_OP] == OP_GET ? NULL : PyBytes_FromStringAndSize((const char *)message + AT_REQUEST_ID, NAME_BYTES)};
        if ((plain = is_plain(lane, message, request)) <= 0)
            release(request);
    }
    if (plain <= 0)
        return !plain && append_new(lane->others, datagram_object(lane, index));
    lane->count++;
    uint8_t *commands = lane->space->commands;
    lane->commands_size = put_command(commands + lane->commands_size, arguments, count) - commands;
    // A write is noted before it is sent, so that no transaction that watches its key can miss it.
    return !request->name ||
           (PyObject_SetItem(lane->receipts, request->name, lane->results[UNDER_WAY]) == 0 &&
            append_new(lane->writes, Py_BuildValue("OOn", request->key_id, request->key,
                                                   (Py_ssize_t)(count > 2 ? arguments[2].size : 0))));
}

// Has the Python begin to invalidate the key of a write, if that is cached. The lock is held.
static bool revoke_copies(struct lane *lane, int index) {
    struct workspace *space = lane->space;
    const uint8_t *message = space->in.data[index];
    struct argument arguments[MOST_ARGUMENTS];
    if (!space->undisturbed || message[AT_OP] != OP_COMMAND || !parse(lane, message, space->in.headers[index].msg_len, arguments))
        return true;
    PyObject *key_id = PyBytes_FromStringAndSize((const char *)message + AT_KEY_ID, ID_BYTES), *updates = NULL;
    if (key_id && PyDict_Contains(lane->lines, key_id) > 0)
        updates = PyObject_CallFunction(lane->revoke, "Oi", key_id, BATCH - lane->invalidations);
    if (updates && PyBytes_Check(updates)) {
        const uint8_t *at = (const uint8_t *)PyBytes_AsString(updates);
        Py_ssize_t count = PyBytes_Size(updates) / (ADDRESS_BYTES + UPDATE_BYTES);
        for (; count && lane->invalidations < BATCH; count--, at += ADDRESS_BYTES + UPDATE_BYTES) {
            struct invalidation *next = &space->invalidations[lane->invalidations++];
            *next = (struct invalidation){{.sin_family = AF_INET, .sin_port = htons(UDP_PORT)}, .datagram = index};
            memcpy(&next->to.sin_addr, at, ADDRESS_BYTES);
            memcpy(next->update, at + ADDRESS_BYTES, UPDATE_BYTES);
        }
        lane->revoked |= (uint64_t)!count << index;
    }
    Py_XDECREF(key_id);
    Py_XDECREF(updates);
    return !PyErr_Occurred();
}

// Sends the invalidations, and looks for their acknowledgements for a moment. Whatever comes joins
// the batch, so the Python sees the acknowledgements too. Needs no GIL.
static void invalidate(struct lane *lane) {
    struct workspace *space = lane->space;
    int fd = lane->fds[FD_DATAGRAMS].fd, missing = lane->invalidations;
    struct invalidation *first = space->invalidations, *end = first + missing;
    for (struct invalidation *each = first; each < end; each++)
        sendto(fd, each->update, UPDATE_BYTES, MSG_DONTWAIT, (struct sockaddr *)&each->to, sizeof each->to);
    for (double until = monotonic() + ACKNOWLEDGEMENTS_S; missing && lane->received < BATCH && monotonic() < until;) {
        int at = lane->received;
        for (lane->received += receive_datagrams(fd, &space->in, at, BATCH - at); at < lane->received; at++) {
            const uint8_t *ack = space->in.data[at];
            if (space->in.headers[at].msg_len < UPDATE_BYTES || ack[0] != WIRE_VERSION || ack[AT_OP] != OP_ACCEPTED)
                continue;
            for (struct invalidation *each = first; each < end; each++)
                if (each->datagram >= 0 && each->to.sin_addr.s_addr == space->in.peers[at].sin_addr.s_addr &&
                    !memcmp(each->update + AT_TICKET, ack + AT_TICKET, AT_TIME - AT_TICKET))
                    each->datagram = -1, missing--;
        }
    }
}

static bool for_each_datagram(struct lane *lane, bool step(struct lane *, int)) {
    PyObject *locked = PyObject_CallMethodObjArgs(lane->lock, NAME("acquire"), NULL), *type, *value, *trace;
    if (!locked)
        return false;
    Py_DECREF(locked);
    bool sound = true;
    for (int index = 0; sound && index < lane->received; index++)
        sound = step(lane, index);
    PyErr_Fetch(&type, &value, &trace);
    Py_XDECREF(PyObject_CallMethodObjArgs(lane->lock, NAME("release"), NULL));
    PyErr_Restore(type, value, trace);
    return sound;
}

static bool admit_all(struct lane *lane) {
    if (PyDict_Size(lane->lines) && !for_each_datagram(lane, revoke_copies))
        return false;
    if (lane->invalidations) {
        Py_BEGIN_ALLOW_THREADS
        invalidate(lane);
        Py_END_ALLOW_THREADS
    }
    return for_each_datagram(lane, admit);
}

// Sends the commands, and reads until all replies are there or one is unusual. Needs no GIL.
// The socket's own timeouts bound each wait.
static void ask_store(struct lane *lane) {
    int fd = lane->fds[FD_STORE].fd;
    for (size_t sent = 0; sent < lane->commands_size;) {
        ssize_t size = send(fd, lane->space->commands + sent, lane->commands_size - sent, MSG_NOSIGNAL);
        if (size < 0 && errno != EINTR) {
            lane->error = errno;
            return;
        }
        sent += size > 0 ? size : 0;
    }
    struct argument value;
    size_t at = 0;
    for (int whole = 0; whole < lane->count;) {
        enum reply kind = next_reply(lane->space->replies, lane->replies_size, &at, lane->taken[whole].name, &value);
        if (kind == UNUSUAL)
            return;
        if (kind != INCOMPLETE) {
            whole++;
            continue;
        }
        ssize_t size = recv(fd, lane->space->replies + lane->replies_size, sizeof lane->space->replies - lane->replies_size, 0);
        if (size <= 0) {
            lane->error = !size ? ECONNRESET : errno == EINTR ? 0 : errno;
            return;
        }
        lane->replies_size += size;
    }
}

static uint8_t *add_reply(struct lane *lane, int datagram, int op, int status, size_t body_bytes) {
    struct workspace *space = lane->space;
    uint8_t *reply = add_datagram(&space->out, &space->in.peers[datagram], AT_BODY + body_bytes);
    reply[AT_OP] = op;
    memcpy(reply + AT_REQUEST_ID, space->in.data[datagram] + AT_REQUEST_ID, AT_STATUS - AT_REQUEST_ID);
    reply[AT_STATUS] = status;
    return reply + AT_BODY;
}

static bool answer_read(struct lane *lane, struct request *request, enum reply kind, struct argument value) {
    size_t size = kind == VALUE ? value.size : 0;
    uint8_t *body = add_reply(lane, request->datagram, OP_VALUE, kind == VALUE ? STATUS_BYTES : STATUS_NIL, size);
    if (size)
        memcpy(body, value.data, size);
    int is_first_try = !lane->space->in.data[request->datagram][AT_ATTEMPT];
    return append_new(lane->reads, Py_BuildValue("OOni", request->key_id, request->key, (Py_ssize_t)size, is_first_try));
}

static bool answer_write(struct lane *lane, struct request *request, enum reply kind) {
    uint8_t *body = add_reply(lane, request->datagram, OP_RESULT, kind == OK ? STATUS_BYTES : STATUS_INTEGER,
                              OWNER_BYTES + (kind == OK ? 2 : 8));
    uint64_t token = read_number(lane->space->in.data[request->datagram] + AT_KEY_ID, 2);
    memcpy(body, lane->owner, OWNER_BYTES);
    for (const uint8_t *span = lane->spans; span < lane->spans + lane->spans_size; span += SPAN_BYTES)
        if (read_number(span, 2) <= token && token <= read_number(span + 2, 2))
            memcpy(body, span, SPAN_BYTES);
    if (kind == OK)
        memcpy(body + OWNER_BYTES, "OK", 2);
    else
        write_number(body + OWNER_BYTES, 8, kind == ONE);
    PyObject *receipt = lane->results[kind == OK ? STORED : kind == ONE ? ONE_DELETED : NONE_DELETED];
    return PyObject_SetItem(lane->receipts, request->name, receipt) == 0;
}

// Answers in order, for as long as the replies are the usual ones.
static bool answer_all(struct lane *lane) {
    for (; lane->answered < lane->count && lane->space->undisturbed; lane->answered++) {
        struct request *request = &lane->taken[lane->answered];
        struct argument value = {0};
        enum reply kind = next_reply(lane->space->replies, lane->replies_size, &lane->replies_at, request->name, &value);
        if (kind == INCOMPLETE || kind == UNUSUAL)
            break;
        if (!(request->name ? answer_write(lane, request, kind) : answer_read(lane, request, kind, value)))
            return false;
    }
    return true;
}

static void end_batch(struct lane *lane) {
    while (lane->count)
        release(&lane->taken[--lane->count]);
    lane->answered = lane->invalidations = lane->revoked = 0;
    lane->commands_size = lane->replies_size = lane->replies_at = 0;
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
        if (!admit_all(lane))
            return false;
        if (lane->count) {
            Py_BEGIN_ALLOW_THREADS
            ask_store(lane);
            Py_END_ALLOW_THREADS
            if (!answer_all(lane))
                return false;
        }
        goes_on &= lane->answered == lane->count && !lane->revoked && !PyList_Size(lane->others) &&
                   PyList_Size(lane->reads) + PyList_Size(lane->writes) < JOURNAL_ENTRIES;
    }
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct lane lane = {0};
    PyObject *space, *states, **results = lane.results;
    Py_ssize_t owner_size;
    double until;
    if (!PyArg_ParseTuple(arguments, "(OiiiOOOOO!O!O!O!O!K)id(OOOO)Ky#y#n", &space, &lane.fds[FD_DATAGRAMS].fd,
                          &lane.fds[FD_BELL].fd, &lane.fds[FD_STREAMS].fd, &lane.lock, &lane.keyed, &lane.revoke, &states,
                          &PyDict_Type, &lane.lines, &PySet_Type, &lane.oversized, &PyDict_Type, &lane.receipts,
                          &PyList_Type, &lane.reads, &PyList_Type, &lane.writes, &lane.incarnation,
                          &lane.fds[FD_STORE].fd, &until, &results[0], &results[1], &results[2], &results[3],
                          &lane.horizon_us, &lane.owner, &owner_size, &lane.spans, &lane.spans_size,
                          &lane.max_value_bytes) ||
        !(lane.space = workspace_of(space, sizeof *lane.space)) || !(lane.states = workspace_of(states, TOKENS)))
        return NULL;
    if (owner_size != OWNER_BYTES || lane.spans_size % SPAN_BYTES)
        return PyErr_Format(PyExc_ValueError, "the owner block or the spans have a wrong length");
    lane.space->in.wants_peers = true;
    for (int i = 0; i < FDS; i++)
        lane.fds[i].events = POLLIN;
    PyObject *unanswered = PyList_New(0), *result = NULL;
    bool sound = unanswered && (lane.others = PyList_New(0)) && serve(&lane, until);
    for (int i = lane.answered; sound && i < lane.count; i++)
        sound = append_new(unanswered, datagram_object(&lane, lane.taken[i].datagram));
    if (sound)
        result = Py_BuildValue("OOy#i", lane.others, unanswered, lane.space->replies + lane.replies_at,
                               (Py_ssize_t)(lane.replies_size - lane.replies_at), lane.error);
    end_batch(&lane);
    Py_XDECREF(lane.others);
    Py_XDECREF(unanswered);
    return result;
}

static PyMethodDef functions[] = {{"run", run, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_lane", .m_methods = functions};

PyMODINIT_FUNC PyInit__lane(void) { return create_module(&definition, sizeof(struct workspace)); }
