// `try_each` of _first_tries.py, which describes it, with batched system calls, bundles, pieces and views.
#include "assembly.h"

#include <poll.h>

// Positions in an Owner.
enum { FIRST_TOKEN, LAST_TOKEN, ADDRESS, INCARNATION, STAMP };

struct workspace {
    struct inbox in;
    struct outbox out;
    struct ids ids;
    struct sightings sightings;
    double alone_s, alone_until;
    // Until an answer has been too long, no request offers to take pieces: that slows a shim of the first release.
    bool takes_pieces;
    // The requests' bodies, with no pass, one behind the other.
    uint8_t bodies[BATCH * INLINE_VALUE_BYTES];
    struct parts parts[BATCH];
};

// An Owner that this burst has met.
struct range {
    PyObject *owner;
    unsigned long first, last;
    uint8_t pass[PASS_BYTES];
    // The first of them that is the same shim. Its pass is shown for all.
    struct range *shim;
};

struct try {
    uint8_t op, key_id[ID_BYTES];
    // The first is for a command whose reply may be a view.
    bool is_viewable, is_unlikely, may_bundle, is_sample, is_answered;
    struct assembly assembly;
    const uint8_t *body;
    size_t size, room;
    // NULL if none is known, or needed.
    struct range *shim;
    // Its request id is the burst's first plus `number`. `first` is the first of its bundle, or NULL.
    int number;
    const struct try *first;
    // It is set if one has come that is not plain.
    PyObject *reply;
    struct whole answer;
};

struct burst {
    struct workspace *space;
    PyObject *find_owner, *learn, *results;
    unsigned long long first_id;
    int fd, count, numbered, missing, range_count, offer, datagrams;
    size_t body_bytes;
    long tally[LAYERS];
    struct try tries[BATCH], *by_number[BATCH];
    struct range ranges[BATCH];
};

static bool has_pass(const struct try *try) { return try->op == OP_COMMAND || try->op == OP_EXECUTE; }

// Sets the try's shim, if one is known. False means, here and below, that an exception is set.
static bool find_shim(struct burst *burst, struct try *try) {
    unsigned long token = read_number(try->key_id, 2);
    struct range *range = burst->ranges, *end = range + burst->range_count;
    for (; range < end; range++)
        if (range->first <= token && token <= range->last)
            return (try->shim = range->shim);
    PyObject *owner = PyObject_CallFunction(burst->find_owner, "y#", try->key_id, (Py_ssize_t)ID_BYTES);
    if (!owner || !PyTuple_Check(owner) || PyTuple_Size(owner) <= STAMP) {
        Py_XDECREF(owner);
        return owner;
    }
    burst->range_count++;
    range->owner = owner;
    range->first = PyLong_AsUnsignedLongMask(PyTuple_GetItem(owner, FIRST_TOKEN));
    range->last = PyLong_AsUnsignedLongMask(PyTuple_GetItem(owner, LAST_TOKEN));
    write_number(range->pass, 8, PyLong_AsUnsignedLongLongMask(PyTuple_GetItem(owner, INCARNATION)));
    write_number(range->pass + 8, 8, PyLong_AsUnsignedLongLongMask(PyTuple_GetItem(owner, STAMP)));
    for (range->shim = burst->ranges; memcmp(range->shim->pass, range->pass, 8);)
        range->shim++;
    try->shim = range->shim;
    return !PyErr_Occurred();
}

// Adds to the try's body, and returns whether there was room.
static bool add_bytes(struct try *try, const void *data, size_t size) {
    if (try->size + size + (has_pass(try) ? PASS_BYTES : 0) > try->room)
        return false;
    memcpy((uint8_t *)try->body + try->size, data, size);
    try->size += size;
    return true;
}

// Returns whether the request can go in this burst, or -1 with an exception set.
static int read_request(struct burst *burst, struct try *try, PyObject *request, bool has_company) {
    char *key, *part;
    Py_ssize_t key_bytes, size;
    if (PyList_Check(request)) {
        try->op = OP_COMMAND;
        PyObject *second = PyList_GetItem(request, 1);
        if (!second || PyBytes_AsStringAndSize(second, &key, &key_bytes) < 0)
            return -1;
        for (Py_ssize_t i = 0; i < PyList_Size(request); i++) {
            uint8_t length[4];
            if (PyBytes_AsStringAndSize(PyList_GetItem(request, i), &part, &size) < 0)
                return -1;
            write_number(length, 4, size);
            if (!add_bytes(try, length, 4) || !add_bytes(try, part, size))
                return 0;
        }
    } else if (PyTuple_Check(request)) {
        int is_view;
        if (!PyArg_ParseTuple(request, "by#y#p", &try->op, &key, &key_bytes, &part, &size, &is_view))
            return -1;
        try->is_viewable = is_view && size <= MAX_INLINE_KEY_BYTES;
        if (!add_bytes(try, part, size))
            return 0;
    } else {
        try->op = OP_GET;
        if (PyBytes_AsStringAndSize(request, &key, &key_bytes) < 0)
            return -1;
        if (key_bytes > MAX_INLINE_KEY_BYTES || !add_bytes(try, key, key_bytes))
            return 0;
    }
    struct sightings *sightings = &burst->space->sightings;
    find_id(&burst->space->ids, (const uint8_t *)key, key_bytes, try->key_id);
    bool is_read = try->op == OP_GET || try->is_viewable;
    try->is_unlikely = is_read && plan_read(sightings, &burst->space->ids, try->key_id, try->is_viewable ? try->body : NULL,
                                            try->size, &try->assembly);
    if (burst->space->alone_until)
        try->assembly.kind = NO_VIEW;
    int datagrams = try->assembly.kind ? try->assembly.wanted : 1;
    if (burst->datagrams + datagrams > DATAGRAMS_IN_FLIGHT)
        return 0;
    burst->datagrams += datagrams;
    try->may_bundle = has_company && AT_BODY + PASS_BYTES + BUNDLED_REQUEST_BYTES + try->size <= MAX_DATAGRAM_BYTES &&
                      (!is_read || (try->is_unlikely && may_bundle_read(sightings)) || (try->is_viewable && !try->assembly.kind));
    if ((try->may_bundle || has_pass(try)) && !find_shim(burst, try))
        return -1;
    return try->shim || !has_pass(try);
}

static uint8_t *add_message(struct burst *burst, int op, const struct try *try, size_t body_bytes) {
    return add_request(burst->fd, &burst->space->out, op, burst->first_id + try->number, try->key_id, burst->offer, body_bytes);
}

static void add_plain(struct burst *burst, struct try *try) {
    uint8_t *at = add_message(burst, try->op, try, (has_pass(try) ? PASS_BYTES : 0) + try->size);
    memcpy(has_pass(try) ? mempcpy(at, try->shim->pass, PASS_BYTES) : at, try->body, try->size);
    cut_last(burst->fd, &burst->space->out, 0);
}

static void add_parts(struct burst *burst, struct try *try) {
    ask_for_parts(burst->fd, &burst->space->out, &try->assembly, burst->first_id + try->number, burst->offer, try->body, try->size);
}

static void add_alone(struct burst *burst, struct try *try) {
    (try->assembly.kind && !burst->space->alone_until ? add_parts : add_plain)(burst, try);
    try->is_sample = try->is_unlikely;
    try->first = NULL;
}

static void give_number(struct burst *burst, struct try *try, const struct try *first) {
    burst->by_number[try->number = burst->numbered++] = try;
    try->first = first;
}

// Adds a try, in a bundle with as many of the later ones for its shim as fit.
static void add_with_company(struct burst *burst, struct try *first) {
    size_t size = PASS_BYTES + BUNDLED_REQUEST_BYTES + first->size;
    give_number(burst, first, first);
    for (struct try *try = first + 1; first->may_bundle && first->shim && try < burst->tries + burst->count; try++)
        if (try->number < 0 && try->may_bundle && try->shim == first->shim) {
            if (size + BUNDLED_REQUEST_BYTES + try->size > INLINE_VALUE_BYTES)
                break;
            size += BUNDLED_REQUEST_BYTES + try->size;
            give_number(burst, try, first);
        }
    // A GET for a shim that is not known goes as a bundle of one, since the answer to that names the shim.
    if (burst->numbered == first->number + 1 && !(first->may_bundle && !first->shim && first->op == OP_GET)) {
        add_alone(burst, first);
        return;
    }
    static const uint8_t no_pass[PASS_BYTES];
    uint8_t *at = add_message(burst, OP_BUNDLE, first, size);
    at[AT_LENGTH - AT_BODY] = burst->numbered - first->number;
    at = mempcpy(at, first->shim ? first->shim->pass : no_pass, PASS_BYTES);
    for (int number = first->number; number < burst->numbered; number++) {
        const struct try *try = burst->by_number[number];
        at = put_bundled(at, try->op, try->key_id, try->body, try->size);
    }
}

static PyObject *bytes_or_none(const uint8_t *data, size_t size) {
    return data ? PyBytes_FromStringAndSize((const char *)data, size) : Py_NewRef(Py_None);
}

static bool is_result(const uint8_t *reply, size_t size) {
    return reply[0] == WIRE_VERSION && reply[AT_OP] == OP_RESULT && size >= AT_PAYLOAD;
}

static PyObject *result_of_read(struct burst *burst, const struct try *try, const struct value *value) {
    burst->tally[value->layer]++;
    note_answer(&burst->space->sightings, &try->assembly, try->is_viewable, try->key_id, value, try->is_sample);
    return bytes_or_none(value->data, value->size);
}

// The result that a reply stands for. NULL with no exception set means that it is not plain.
static PyObject *result_of(struct burst *burst, const struct try *try, const uint8_t *reply, size_t size) {
    struct value value;
    if (try->op == OP_GET)
        return plain_value(reply, size, &value) ? result_of_read(burst, try, &value) : NULL;
    const uint8_t *payload = reply + AT_PAYLOAD;
    int status = reply[AT_STATUS];
    if (!is_result(reply, size) || status > (try->op == OP_INSPECT ? STATUS_BYTES : STATUS_INTEGER) ||
        (status == STATUS_INTEGER && reply + size != payload + 8))
        return NULL;
    if (try->is_viewable)
        return result_of_read(burst, try, &(struct value){payload, reply + size - payload, LAYER_NONE});
    burst->tally[LAYER_NONE]++;
    if (status == STATUS_INTEGER)
        return PyLong_FromLongLong((int64_t)read_number(payload, 8));
    return bytes_or_none(status == STATUS_NIL ? NULL : payload, reply + size - payload);
}

static bool is_awaited(const struct try *try) { return !try->is_answered && !try->reply; }

static bool finish(struct burst *burst, struct try *try, PyObject *result) {
    burst->missing--;
    try->is_answered = true;
    return result && PyList_SetItem(burst->results, try - burst->tries, result) == 0;
}

static bool take_answer(struct burst *burst, struct try *try, const uint8_t *reply, size_t size) {
    PyObject *result = result_of(burst, try, reply, size);
    if (!result) {
        burst->missing--;
        burst->space->takes_pieces |= is_result(reply, size) && reply[AT_STATUS] == STATUS_USE_STREAM;
        return !PyErr_Occurred() && (try->reply = bytes_or_none(reply, size));
    }
    return finish(burst, try, result);
}

// For a reply that does not have the key's id.
static bool take_part_of(struct burst *burst, struct try *try, const uint8_t *reply, size_t size) {
    struct assembly *assembly = &try->assembly;
    struct value value;
    enum progress progress = take_part(assembly, &burst->space->parts[try - burst->tries], reply, size, &value);
    if (progress == WHOLE)
        return finish(burst, try, result_of_read(burst, try, &value));
    if (progress == REFUSED)
        burst->space->alone_until = monotonic() + burst->space->alone_s;
    if (progress == ASK_FOR_MORE && burst->datagrams + assembly->wanted - assembly->asked <= DATAGRAMS_IN_FLIGHT) {
        burst->datagrams += assembly->wanted - assembly->asked;
        add_parts(burst, try);
    } else if (progress > WAIT) {
        assembly->is_given_up = true;
        add_plain(burst, try);
    }
    return true;
}

static bool take_bundled(struct burst *burst, const struct try *first, const uint8_t *reply, size_t size) {
    struct answer answer;
    uint8_t alone[RECEIVE_BYTES];
    if (reply[0] != WIRE_VERSION || size < AT_PAYLOAD)
        return true;
    for (size_t at = AT_PAYLOAD; next_answer(reply, size, &at, &answer);) {
        int number = first->number + answer.position;
        struct try *try = number < burst->count ? burst->by_number[number] : NULL;
        if (try && try->first == first && is_awaited(try) &&
            !take_answer(burst, try, alone, put_reply_alone(alone, reply, &answer, try->op, try->key_id)))
            return false;
    }
    PyObject *learned = PyObject_CallFunction(burst->learn, "y#", reply + AT_BODY, (Py_ssize_t)OWNER_BYTES);
    Py_XDECREF(learned);
    return learned;
}

static bool take_reply(struct burst *burst, const uint8_t *reply, size_t size) {
    uint64_t number = read_number(reply + AT_REQUEST_ID, 8) - burst->first_id;
    if (size < AT_BODY || number >= (uint64_t)burst->count)
        return true;
    struct try *try = burst->by_number[number];
    if (memcmp(try->key_id, reply + AT_KEY_ID, ID_BYTES))
        return !is_awaited(try) || take_part_of(burst, try, reply, size);
    if (reply[AT_OP] == OP_BUNDLED)
        return take_bundled(burst, try, reply, size);
    if (reply[AT_OP] == OP_ANSWER_PIECE) {
        bool is_whole = is_awaited(try) && is_sound_piece(reply, size) && join(&try->answer, reply, size);
        return !is_whole || take_answer(burst, try, try->answer.message, try->answer.size);
    }
    bool refuses_bundles = is_result(reply, size) && refuses_op(reply, size, OP_BUNDLE);
    if (refuses_bundles || (is_result(reply, size) && refuses_op(reply, size, OP_PIECE)))
        burst->space->alone_until = monotonic() + burst->space->alone_s;
    if (!refuses_bundles)
        return !is_awaited(try) || take_answer(burst, try, reply, size);
    for (; number < (uint64_t)burst->count && burst->by_number[number]->first == try; number++)
        add_alone(burst, burst->by_number[number]);
    return true;
}

static bool exchange(struct burst *burst, double wait_s) {
    struct inbox *in = &burst->space->in;
    struct pollfd readable = {burst->fd, POLLIN, 0};
    double until = 0;
    for (bool is_late = false; burst->missing && !is_late;) {
        int count, most = burst->offer || burst->datagrams > burst->count ? BATCH : burst->missing;
        Py_BEGIN_ALLOW_THREADS
        // A switch on this machine has answered by the time that the send returns.
        send_datagrams(burst->fd, &burst->space->out);
        if (!(count = receive_datagrams(burst->fd, in, 0, most))) {
            until = until ? until : monotonic() + wait_s;
            poll(&readable, 1, milliseconds_until(until));
            count = receive_datagrams(burst->fd, in, 0, most);
        }
        Py_END_ALLOW_THREADS
        for (int i = 0; i < count; i++)
            if (!take_reply(burst, in->data[i], in->headers[i].msg_len))
                return false;
        if (burst->missing) {
            until = until ? until : monotonic() + wait_s;
            is_late = monotonic() >= until;
            if (PyErr_CheckSignals() < 0)
                return false;
        }
    }
    return true;
}

static PyObject *run(struct burst *burst, PyObject *requests, PyObject *tally, double wait_s) {
    struct workspace *space = burst->space;
    if (space->alone_until && monotonic() >= space->alone_until)
        space->alone_until = 0;
    bool has_company = PyList_Size(requests) > 1 && !space->alone_until;
    for (; burst->count < BATCH && burst->count < PyList_Size(requests); burst->count++) {
        PyObject *request = Py_NewRef(PyList_GetItem(requests, burst->count));
        struct try *try = &burst->tries[burst->count];
        size_t room = space->alone_until ? INLINE_VALUE_BYTES : MAX_BODY_BYTES, left = sizeof space->bodies - burst->body_bytes;
        *try = (struct try){.body = space->bodies + burst->body_bytes, .room = room < left ? room : left, .number = -1};
        int can_go = read_request(burst, try, request, has_company);
        Py_DECREF(request);
        if (can_go < 0)
            return NULL;
        if (!can_go)
            break;
        burst->body_bytes += try->size;
    }
    burst->missing = burst->count;
    if (burst->count && space->takes_pieces && !space->alone_until)
        burst->offer = offer_of(burst->count * MAX_PIECES > DATAGRAMS_IN_FLIGHT ? DATAGRAMS_IN_FLIGHT / burst->count : MAX_PIECES);
    if (!(burst->results = PyList_New(burst->count)))
        return NULL;
    for (int i = 0; i < burst->count; i++) {
        PyList_SetItem(burst->results, i, Py_NewRef(Py_None));
        if (burst->tries[i].number < 0)
            add_with_company(burst, &burst->tries[i]);
    }
    PyObject *odd = exchange(burst, wait_s) && add_to_tally(tally, burst->tally) ? PyList_New(0) : NULL;
    for (int i = 0; odd && i < burst->count; i++) {
        struct try *try = &burst->tries[i];
        if (!try->is_answered && !append_new(odd, Py_BuildValue("iKOO", i, burst->first_id + try->number, try->reply ? try->reply : Py_None,
                                                                has_pass(try) ? try->shim->owner : Py_None)))
            Py_CLEAR(odd);
    }
    return odd ? Py_BuildValue("ON", burst->results, odd) : NULL;
}

static PyObject *try_each(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct burst burst;
    PyObject *space, *tally, *requests;
    double wait_s;
    memset(&burst, 0, offsetof(struct burst, tries));
    if (!PyArg_ParseTuple(arguments, "OiOOO!dO!K", &space, &burst.fd, &burst.find_owner, &burst.learn, &PyList_Type,
                          &tally, &wait_s, &PyList_Type, &requests, &burst.first_id) ||
        !(burst.space = workspace_of(space, sizeof *burst.space)))
        return NULL;
    // An earlier call may have ended with requests unsent.
    burst.space->out.count = burst.space->out.used = 0;
    PyObject *result = run(&burst, requests, tally, wait_s);
    for (int i = 0; i < burst.count; i++) {
        Py_XDECREF(burst.tries[i].reply);
        free(burst.tries[i].answer.message);
    }
    for (int i = 0; i < burst.range_count; i++)
        Py_DECREF(burst.ranges[i].owner);
    Py_XDECREF(burst.results);
    return result;
}

static PyObject *prepare_workspace(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array;
    struct workspace *space;
    const uint8_t *seed;
    Py_ssize_t seed_bytes;
    double alone_s;
    int every, gets, hits;
    if (!PyArg_ParseTuple(arguments, "Oy#(diii)", &array, &seed, &seed_bytes, &alone_s, &every, &gets, &hits) ||
        !(space = workspace_of(array, sizeof *space)) || !set_seed(&space->ids, seed, seed_bytes))
        return NULL;
    space->alone_s = alone_s;
    space->sightings.sample_every = every;
    space->sightings.sample_gets = gets;
    space->sightings.most_sample_hits = hits;
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    {"prepare", prepare_workspace, METH_VARARGS, NULL},
    {"try_each", try_each, METH_VARARGS, NULL},
    {0},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_burst", .m_methods = functions};

PyMODINIT_FUNC PyInit__burst(void) { return create_module(&definition, sizeof(struct workspace)); }
