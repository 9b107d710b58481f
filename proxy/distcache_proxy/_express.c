// The first try of plain commands, without the interpreter. See express.py and _express.pyi.
#include "express_seats.h"

// A turn goes on while there is work, for at most this long.
static const double TURN_S = 0.001;
static const char CAPSULE[] = "distcache_proxy._express.State";
enum { IDLE, AWAITING, GATHERING, MORE_TO_DO };
enum { EVENTS = 256 };

static int state_of(PyObject *capsule, struct express **ex) { return (*ex = PyCapsule_GetPointer(capsule, CAPSULE)) != NULL; }

static void destroy(PyObject *capsule) {
    struct express *ex = PyCapsule_GetPointer(capsule, CAPSULE);
    while (ex->seats)
        free_seat(ex, ex->seats);
    PyBuffer_Release(&ex->counts_buffer);
    Py_DECREF(ex->find_owner);
    Py_DECREF(ex->scripts);
    Py_DECREF(ex->leavers);
    free(ex->by_fd);
    free(ex);
}

static PyObject *create(PyObject *Py_UNUSED(module), PyObject *arguments) {
    // Of this, only the pages that come to be used take memory.
    struct express *ex = calloc(1, sizeof *ex);
    unsigned long long first_id;
    const uint8_t *seed;
    Py_ssize_t seed_bytes;
    PyObject *capsule = NULL;
    if (!ex)
        return no_memory();
    struct sightings *rule = &ex->sightings;
    if (PyArg_ParseTuple(arguments, "iiy#OO!w*O!Kd(diii)(diii)", &ex->epoll, &ex->datagrams, &seed, &seed_bytes, &ex->find_owner,
                         &PyDict_Type, &ex->scripts, &ex->counts_buffer, &PyList_Type, &ex->leavers, &first_id, &ex->late_s, &ex->alone_s,
                         &rule->sample_every, &rule->sample_gets, &rule->most_sample_hits, &ex->gather_s,
                         &ex->gather_least, &ex->gather_per_shard, &ex->gather_most)) {
        if (ex->counts_buffer.len < COUNTS * (Py_ssize_t)sizeof *ex->counts)
            PyErr_SetString(PyExc_ValueError, "there are too few counts");
        else if (set_seed(&ex->ids, seed, seed_bytes))
            capsule = PyCapsule_New(ex, CAPSULE, destroy);
        if (!capsule)
            PyBuffer_Release(&ex->counts_buffer);
    }
    if (!capsule) {
        free(ex);
        return NULL;
    }
    Py_INCREF(ex->find_owner);
    Py_INCREF(ex->scripts);
    Py_INCREF(ex->leavers);
    ex->counts = ex->counts_buffer.buf;
    ex->next_id = first_id;
    ex->alone_weight = ex->bundled_weight = DATAGRAM_WEIGHT;
    return capsule;
}

static PyObject *set_commands(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    PyObject *list;
    if (!PyArg_ParseTuple(arguments, "O&O!", state_of, &ex, &PyList_Type, &list))
        return NULL;
    memset(ex->names, 0, sizeof ex->names);
    // Those that do not fit are left to the Python.
    for (Py_ssize_t i = 0; i < PyList_Size(list) && i < NAME_SLOTS * 3 / 4; i++) {
        struct plain plain;
        const uint8_t *name;
        Py_ssize_t size;
        if (!PyArg_ParseTuple(PyList_GetItem(list, i), "y#bbbll", &name, &size, &plain.op, &plain.form, &plain.is_viewable, &plain.least, &plain.most))
            return NULL;
        if (plain.form == FORM_KEYS && plain.most > MAX_LINE)
            plain.most = MAX_LINE;
        if (size <= MAX_NAME_BYTES) {
            struct plain *slot = slot_of_name(ex, name, plain.name_bytes = size, plain.name);
            *slot = plain;
        }
    }
    Py_RETURN_NONE;
}

static PyObject *set_layout(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    const char *numbers;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "O&y#", state_of, &ex, &numbers, &size))
        return NULL;
    if (size != sizeof ex->shard_of)
        return PyErr_Format(PyExc_ValueError, "a layout has %d numbers of two bytes", TOKENS);
    ex->now = monotonic();
    send_due(ex);
    send_datagrams(ex->datagrams, &ex->out);
    memcpy(ex->shard_of, numbers, size);
    // The numbers may now stand for other servers.
    for (struct shard *shard = ex->shards; shard < ex->shards + ex->shard_count; shard++)
        *shard = (struct shard){0};
    ex->shard_count = 0;
    for (int token = 0; token < TOKENS; token++)
        if (ex->shard_of[token] >= ex->shard_count)
            ex->shard_count = ex->shard_of[token] + 1;
    Py_RETURN_NONE;
}

static PyObject *set_down(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    unsigned short number;
    int is_down;
    if (!PyArg_ParseTuple(arguments, "O&Hp", state_of, &ex, &number, &is_down))
        return NULL;
    struct shard *shard = &ex->shards[number];
    shard->is_down = is_down;
    if (is_down)
        shard->has_pass = shard->is_owner_new = false;
    Py_RETURN_NONE;
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    const uint8_t *input;
    Py_ssize_t size;
    uint8_t protocol, database;
    PyObject *back;
    if (!PyArg_ParseTuple(arguments, "O&y#bbO", state_of, &ex, &input, &size, &protocol, &database, &back))
        return NULL;
    struct command first;
    ex->now = monotonic();
    int verdict = prepare(ex, input, size, protocol, database, &first);
    if (verdict != PLAIN)
        return verdict < 0 ? NULL : Py_NewRef(Py_False);
    struct seat *seat = new_seat(ex, protocol, database, back);
    if (!seat)
        return NULL;
    if (!add_input(seat, input, size)) {
        free_seat(ex, seat);
        return NULL;
    }
    enqueue(ex, TO_START, seat);
    Py_RETURN_TRUE;
}

static struct seat *lent(struct express *ex, int fd) { return fd >= 0 && fd < ex->fd_room ? ex->by_fd[fd] : NULL; }

static PyObject *lend(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    int fd;
    uint8_t protocol, database;
    PyObject *back;
    if (!PyArg_ParseTuple(arguments, "O&ibbO", state_of, &ex, &fd, &protocol, &database, &back))
        return NULL;
    if (fd < 0 || lent(ex, fd))
        Py_RETURN_FALSE;
    if (fd >= ex->fd_room) {
        struct seat **larger = realloc(ex->by_fd, (2 * (size_t)fd + 1) * sizeof *larger);
        if (!larger)
            return no_memory();
        for (ex->by_fd = larger; ex->fd_room <= 2 * fd; ex->fd_room++)
            larger[ex->fd_room] = NULL;
    }
    struct seat *seat = new_seat(ex, protocol, database, back);
    if (!seat)
        return NULL;
    seat->fd = fd;
    watch(ex, seat, true);
    if (seat->is_stopped) {
        free_seat(ex, seat);
        Py_RETURN_FALSE;
    }
    ex->by_fd[fd] = seat;
    Py_RETURN_TRUE;
}

static PyObject *recall(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    int fd;
    if (!PyArg_ParseTuple(arguments, "O&i", state_of, &ex, &fd))
        return NULL;
    if (lent(ex, fd))
        stop(ex, lent(ex, fd));
    Py_RETURN_NONE;
}

static PyObject *held_bytes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct express *ex;
    int fd;
    if (!PyArg_ParseTuple(arguments, "O&i", state_of, &ex, &fd))
        return NULL;
    struct seat *seat = lent(ex, fd);
    size_t size = seat ? unread_bytes(seat) : 0;
    for (const struct try *try = seat ? seat->first : NULL; try; try = try->next_in_line)
        size += try->data == try->space ? 0 : try->size;
    return PyLong_FromSize_t(size);
}

static bool can_start(struct express *ex) { return ex->queue_first[TO_START] && has_spare_tries(ex); }

static bool deliver_all(struct express *ex) {
    for (struct seat *seat; (seat = dequeue(ex, TO_DELIVER));)
        if (!deliver(ex, seat))
            return false;
    return true;
}

// Returns whether anything came, or -1 with an exception set.
static int pass(struct express *ex) {
    struct epoll_event events[EVENTS];
    int count = epoll_wait(ex->epoll, events, EVENTS, 0), replies = 0;
    bool may_have_replies = false;
    for (int i = 0; i < count; i++) {
        struct seat *seat = lent(ex, events[i].data.fd);
        may_have_replies |= !seat;
        if (seat && !read_socket(ex, seat))
            return -1;
    }
    while (can_start(ex))
        if (!start_commands(ex, dequeue(ex, TO_START)))
            return -1;
    ex->now = monotonic();
    // A switch on this machine has answered by the time that the send returns.
    may_have_replies |= send_tries(ex);
    if (may_have_replies && (replies = take_replies(ex)) < 0)
        return -1;
    if (!deliver_all(ex))
        return -1;
    if (ex->queue_first[TO_START] && !has_spare_tries(ex) && !ex->weight && !ex->first_to_send)
        release_replies(ex);
    return count > 0 || replies;
}

static PyObject *outlook(struct express *ex) {
    bool has_more = can_start(ex) || can_send(ex) || ex->queue_first[TO_DELIVER] || (ex->due && !is_gathering(ex));
    return PyLong_FromLong(has_more ? MORE_TO_DO : ex->due ? GATHERING : ex->weight ? AWAITING : IDLE);
}

static PyObject *turn(PyObject *Py_UNUSED(module), PyObject *capsule) {
    struct express *ex;
    if (!state_of(capsule, &ex))
        return NULL;
    double until = (ex->now = monotonic()) + TURN_S;
    for (int came; (came = pass(ex)) || can_start(ex) || can_send(ex);) {
        if (came < 0)
            return NULL;
        if (PyList_Size(ex->leavers) || monotonic() >= until)
            break;
    }
    return outlook(ex);
}

static PyObject *tick(PyObject *Py_UNUSED(module), PyObject *capsule) {
    struct express *ex;
    if (!state_of(capsule, &ex))
        return NULL;
    ex->now = monotonic();
    // Replies that came while the process was busy are not late.
    if (take_replies(ex) < 0)
        return NULL;
    give_up_late_tries(ex);
    // Nor does a reply wait long for those behind it.
    for (struct try *try = ex->tries; ex->weight && try < ex->tries + ex->tries_used; try++)
        if (try->state == ANSWERED && try == try->seat->first && ex->now - try->sent_at >= ex->late_s) {
            try->ends_input = true;
            enqueue(ex, TO_DELIVER, try->seat);
        }
    PyObject *heard = PyList_New(0);
    for (int number = 0; heard && number < ex->shard_count; number++) {
        struct shard *shard = &ex->shards[number];
        if ((shard->has_answered || shard->is_owner_new) &&
            !append_new(heard, Py_BuildValue("iiy#", number, shard->has_answered, shard->owner, (Py_ssize_t)(shard->is_owner_new ? OWNER_BYTES : 0))))
            Py_CLEAR(heard);
        shard->has_answered = shard->is_owner_new = false;
    }
    return heard;
}

static PyMethodDef functions[] = {
    {"create", create, METH_VARARGS, NULL},
    {"set_commands", set_commands, METH_VARARGS, NULL},
    {"set_layout", set_layout, METH_VARARGS, NULL},
    {"set_down", set_down, METH_VARARGS, NULL},
    {"run", run, METH_VARARGS, NULL},
    {"lend", lend, METH_VARARGS, NULL},
    {"recall", recall, METH_VARARGS, NULL},
    {"held_bytes", held_bytes, METH_VARARGS, NULL},
    {"turn", turn, METH_O, NULL},
    {"tick", tick, METH_O, NULL},
    {0},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_express", .m_methods = functions};

PyMODINIT_FUNC PyInit__express(void) { return PyModule_Create(&definition); }
