// `try_each` of _first_tries.py, which describes it, with batched system calls.
#include "reads.h"

#include <poll.h>

// Positions in an Owner.
enum { INCARNATION = 3, STAMP = 4 };

struct workspace {
    struct inbox in;
    struct outbox out;
    struct ids ids;
};

struct burst {
    struct workspace *space;
    PyObject *keyed, *find_owner, *results;
    unsigned long long first_id;
    int fd, count, missing;
    long tally[LAYERS];
    struct try {
        uint8_t key_id[ID_BYTES];
        // The owner is NULL for a GET. The reply is set if one has come that is not plain.
        PyObject *owner, *reply;
        bool is_answered;
    } tries[BATCH];
};

// Each of these returns whether it has added the request, or -1 with an exception set.
static int add_get(struct burst *burst, struct try *try, PyObject *key) {
    const uint8_t *text = (const uint8_t *)PyBytes_AsString(key);
    size_t size = PyBytes_Size(key);
    if (size > MAX_INLINE_KEY_BYTES)
        return 0;
    if (!remembered_id_of(&burst->space->ids, burst->keyed, text, size, try->key_id))
        return -1;
    memcpy(add_request(&burst->space->out, OP_GET, burst->first_id + burst->count, try->key_id, size), text, size);
    return 1;
}

static int add_command(struct burst *burst, struct try *try, PyObject *arguments) {
    Py_ssize_t count = PyList_Size(arguments), size = PASS_BYTES;
    PyObject *key = PyList_GetItem(arguments, 1), *owner;
    if (!key || PyBytes_Size(key) < 0 || !id_of(burst->keyed, key, try->key_id) ||
        !(owner = PyObject_CallFunction(burst->find_owner, "y#", try->key_id, (Py_ssize_t)ID_BYTES)))
        return -1;
    for (Py_ssize_t i = 0; i < count && !PyErr_Occurred(); i++) {
        PyObject *argument = PyList_GetItem(arguments, i);
        size += argument ? 4 + PyBytes_Size(argument) : 0;
    }
    if (PyErr_Occurred() || !PyTuple_Check(owner) || PyTuple_Size(owner) <= STAMP || AT_BODY + size > MAX_DATAGRAM_BYTES) {
        Py_DECREF(owner);
        return PyErr_Occurred() ? -1 : 0;
    }
    try->owner = owner;
    uint8_t *at = add_request(&burst->space->out, OP_COMMAND, burst->first_id + burst->count, try->key_id, size);
    write_number(at, 8, PyLong_AsUnsignedLongLongMask(PyTuple_GetItem(owner, INCARNATION)));
    write_number(at + 8, 8, PyLong_AsUnsignedLongLongMask(PyTuple_GetItem(owner, STAMP)));
    at += PASS_BYTES;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *argument = PyList_GetItem(arguments, i);
        write_number(at, 4, PyBytes_Size(argument));
        at = mempcpy(at + 4, PyBytes_AsString(argument), PyBytes_Size(argument));
    }
    return 1;
}

static PyObject *bytes_or_none(const uint8_t *data, size_t size) {
    return data ? PyBytes_FromStringAndSize((const char *)data, size) : Py_NewRef(Py_None);
}

// The result that a reply stands for. NULL with no exception set means that it is not plain.
static PyObject *result_of(struct burst *burst, const struct try *try, const uint8_t *reply, size_t size) {
    struct value value;
    if (!try->owner) {
        if (!plain_value(reply, size, &value))
            return NULL;
        burst->tally[value.layer]++;
        return bytes_or_none(value.data, value.size);
    }
    const uint8_t *payload = reply + AT_BODY + OWNER_BYTES;
    int status = reply[AT_STATUS];
    if (reply[0] != WIRE_VERSION || reply[AT_OP] != OP_RESULT || size < AT_BODY + OWNER_BYTES ||
        status > STATUS_INTEGER || (status == STATUS_INTEGER && reply + size != payload + 8))
        return NULL;
    burst->tally[LAYER_NONE]++;
    if (status == STATUS_INTEGER)
        return PyLong_FromLongLong((int64_t)read_number(payload, 8));
    return bytes_or_none(status == STATUS_NIL ? NULL : payload, reply + size - payload);
}

static bool take_reply(struct burst *burst, const uint8_t *reply, size_t size) {
    uint64_t index = read_number(reply + AT_REQUEST_ID, 8) - burst->first_id;
    if (size < AT_BODY || index >= (uint64_t)burst->count)
        return true;
    struct try *try = &burst->tries[index];
    if (try->is_answered || try->reply || memcmp(try->key_id, reply + AT_KEY_ID, ID_BYTES))
        return true;
    burst->missing--;
    PyObject *result = result_of(burst, try, reply, size);
    if (!result)
        return !PyErr_Occurred() && (try->reply = bytes_or_none(reply, size));
    try->is_answered = true;
    return PyList_SetItem(burst->results, index, result) == 0;
}

static bool exchange(struct burst *burst, double wait_s) {
    struct inbox *in = &burst->space->in;
    struct pollfd readable = {burst->fd, POLLIN, 0};
    double until = 0;
    for (bool is_late = false; burst->missing && !is_late;) {
        int count;
        Py_BEGIN_ALLOW_THREADS
        // A switch on this machine has answered by the time that the send returns.
        send_datagrams(burst->fd, &burst->space->out);
        if (!(count = receive_datagrams(burst->fd, in, 0, burst->missing))) {
            until = until ? until : monotonic() + wait_s;
            poll(&readable, 1, milliseconds_until(until));
            count = receive_datagrams(burst->fd, in, 0, burst->missing);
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
    for (; burst->count < BATCH && burst->count < PyList_Size(requests); burst->count++) {
        PyObject *request = Py_NewRef(PyList_GetItem(requests, burst->count));
        struct try *try = &burst->tries[burst->count];
        *try = (struct try){0};
        int added = PyBytes_Check(request) ? add_get(burst, try, request) : PyList_Check(request) ? add_command(burst, try, request) : 0;
        Py_DECREF(request);
        if (added < 0)
            return NULL;
        if (!added)
            break;
    }
    burst->missing = burst->count;
    if (!(burst->results = PyList_New(burst->count)))
        return NULL;
    for (int i = 0; i < burst->count; i++)
        PyList_SetItem(burst->results, i, Py_NewRef(Py_None));
    PyObject *odd = exchange(burst, wait_s) && add_to_tally(tally, burst->tally) ? PyList_New(0) : NULL;
    for (int i = 0; odd && i < burst->count; i++) {
        struct try *try = &burst->tries[i];
        if (!try->is_answered &&
            !append_new(odd, Py_BuildValue("iOO", i, try->reply ? try->reply : Py_None, try->owner ? try->owner : Py_None)))
            Py_CLEAR(odd);
    }
    return odd ? Py_BuildValue("ON", burst->results, odd) : NULL;
}

static PyObject *try_each(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct burst burst;
    PyObject *space, *tally, *requests;
    double wait_s;
    memset(&burst, 0, offsetof(struct burst, tries));
    if (!PyArg_ParseTuple(arguments, "OiOOO!dO!K", &space, &burst.fd, &burst.keyed, &burst.find_owner, &PyList_Type,
                          &tally, &wait_s, &PyList_Type, &requests, &burst.first_id) ||
        !(burst.space = workspace_of(space, sizeof *burst.space)))
        return NULL;
    // An earlier call may have raised with requests unsent.
    burst.space->out.count = burst.space->out.used = 0;
    PyObject *result = run(&burst, requests, tally, wait_s);
    for (int i = 0; i < burst.count; i++) {
        Py_XDECREF(burst.tries[i].owner);
        Py_XDECREF(burst.tries[i].reply);
    }
    Py_XDECREF(burst.results);
    return result;
}

static PyMethodDef functions[] = {{"try_each", try_each, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_burst", .m_methods = functions};

PyMODINIT_FUNC PyInit__burst(void) { return create_module(&definition, sizeof(struct workspace)); }
