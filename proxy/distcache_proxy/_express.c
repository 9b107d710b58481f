// Serves connections that send one GET at a time, without the interpreter. See express.py.
//
// Anything but such a GET with a plain answer makes the connection leave. The Python is then given
// the request's own bytes, and begins it anew, which is harmless for a read.
#include "reads.h"
#include "resp.h"

#include <strings.h>
#include <sys/epoll.h>

// So few that their replies fit the socket's buffer.
enum { SEATS = 128, MAX_KEY_BYTES = 512, MAX_REQUEST_BYTES = MAX_KEY_BYTES + 32, SEAT_SHIFT = 40 };

struct seat {
    bool is_taken, speaks_resp3;
    int fd;
    // When its request was sent or, with none under way, when it was last answered.
    double since;
    uint64_t request_id;
    uint8_t key_id[ID_BYTES];
    // 0 with none under way.
    size_t request_bytes;
    uint8_t request[MAX_REQUEST_BYTES];
};

struct workspace {
    uint64_t sent;
    struct seat seats[SEATS];
    struct inbox in;
    struct outbox out;
    struct ids ids;
};

struct turn {
    struct workspace *space;
    PyObject *keyed, *leavers;
    unsigned long long first_id;
    double now;
    long tally[LAYERS];
};

static struct seat *seat_of(struct workspace *space, int fd) {
    for (struct seat *seat = space->seats; seat < space->seats + SEATS; seat++)
        if (seat->is_taken && seat->fd == fd)
            return seat;
    return NULL;
}

// Frees the seat, and tells of what the connection has still to be sent and has sent itself.
static bool leave(PyObject *leavers, struct seat *seat, const uint8_t *unsent, size_t unsent_bytes,
                  const uint8_t *more, size_t more_bytes) {
    uint8_t input[MAX_REQUEST_BYTES + RECEIVE_BYTES];
    uint8_t *end = mempcpy(mempcpy(input, seat->request, seat->request_bytes), more, more_bytes);
    seat->is_taken = false;
    return append_new(leavers, Py_BuildValue("iy#y#", seat->fd, unsent, (Py_ssize_t)unsent_bytes, input, (Py_ssize_t)(end - input)));
}

static const uint8_t NOTHING[1];

// The key's length, if the data is one whole GET and no more; or else -1.
static ssize_t only_get(const uint8_t *data, size_t size, const uint8_t **key) {
    static const char start[] = "*2\r\n$3\r\nGET\r\n$";
    size_t at = sizeof start - 1, length = 0;
    if (size < at + 5 || size > MAX_REQUEST_BYTES || strncasecmp((const char *)data, start, at) || data[at] == '0')
        return -1;
    for (int digits = 0; digits < 3 && data[at] >= '0' && data[at] <= '9'; digits++)
        length = 10 * length + (data[at++] - '0');
    if (!length || size != at + length + 4 || memcmp(data + at, "\r\n", 2) || memcmp(data + size - 2, "\r\n", 2))
        return -1;
    *key = data + at + 2;
    return length;
}

static bool take_request(struct turn *turn, struct seat *seat) {
    struct workspace *space = turn->space;
    uint8_t data[RECEIVE_BYTES];
    const uint8_t *key = NULL;
    ssize_t size = recv(seat->fd, data, sizeof data, MSG_DONTWAIT);
    if (size < 0 && (errno == EAGAIN || errno == EINTR))
        return true;
    ssize_t length = size > 0 && !seat->request_bytes ? only_get(data, size, &key) : -1;
    if (length < 0)
        return leave(turn->leavers, seat, NOTHING, 0, data, size > 0 ? size : 0);
    memcpy(seat->request, data, seat->request_bytes = size);
    if (!remembered_id_of(&space->ids, turn->keyed, key, length, seat->key_id))
        return false;
    // The low bits choose the path, and the high ones tell the seat.
    uint64_t serial = space->sent++ % (1ull << SEAT_SHIFT);
    seat->request_id = turn->first_id + ((uint64_t)(seat - space->seats) << SEAT_SHIFT) + serial;
    seat->since = turn->now;
    memcpy(add_request(&space->out, OP_GET, seat->request_id, seat->key_id, length), key, length);
    return true;
}

static bool take_reply(struct turn *turn, const uint8_t *reply, size_t size) {
    uint64_t request_id = read_number(reply + AT_REQUEST_ID, 8);
    struct seat *seat = &turn->space->seats[((request_id - turn->first_id) >> SEAT_SHIFT) % SEATS];
    struct value value;
    if (size < AT_BODY || !seat->is_taken || !seat->request_bytes || seat->request_id != request_id ||
        memcmp(seat->key_id, reply + AT_KEY_ID, ID_BYTES))
        return true;
    if (!plain_value(reply, size, &value))
        return leave(turn->leavers, seat, NOTHING, 0, NOTHING, 0);
    uint8_t answer[RECEIVE_BYTES + 16], *end;
    if (value.data)
        end = put_string(answer, value.data, value.size);
    else
        end = seat->speaks_resp3 ? mempcpy(answer, "_\r\n", 3) : mempcpy(answer, "$-1\r\n", 5);
    turn->tally[value.layer]++;
    seat->request_bytes = 0;
    ssize_t sent = send(seat->fd, answer, end - answer, MSG_DONTWAIT | MSG_NOSIGNAL);
    const uint8_t *unsent = answer + (sent > 0 ? sent : 0);
    return unsent == end || leave(turn->leavers, seat, unsent, end - unsent, NOTHING, 0);
}

static PyObject *run_turn(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct turn turn = {.now = monotonic()};
    PyObject *space, *tally;
    int epoll, datagrams;
    if (!PyArg_ParseTuple(arguments, "OiiOKO!O!", &space, &epoll, &datagrams, &turn.keyed, &turn.first_id,
                          &PyList_Type, &tally, &PyList_Type, &turn.leavers) ||
        !(turn.space = workspace_of(space, sizeof *turn.space)))
        return NULL;
    struct epoll_event events[BATCH];
    struct inbox *in = &turn.space->in;
    bool sound = true;
    for (int count = epoll_wait(epoll, events, BATCH, 0), i = 0; sound && i < count; i++) {
        struct seat *seat = seat_of(turn.space, events[i].data.fd);
        sound = !seat || take_request(&turn, seat);
    }
    send_datagrams(datagrams, &turn.space->out);
    for (int count = receive_datagrams(datagrams, in, 0, BATCH), i = 0; sound && i < count; i++)
        sound = take_reply(&turn, in->data[i], in->headers[i].msg_len);
    if (!sound || !add_to_tally(tally, turn.tally))
        return NULL;
    return PyLong_FromLong(turn.tally[LAYER_NONE] + turn.tally[LAYER_SPINE] + turn.tally[LAYER_LEAF]);
}

static PyObject *take_seat(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array;
    struct workspace *space;
    int fd, speaks_resp3;
    if (!PyArg_ParseTuple(arguments, "Oip", &array, &fd, &speaks_resp3) || !(space = workspace_of(array, sizeof *space)))
        return NULL;
    for (struct seat *seat = space->seats; seat < space->seats + SEATS; seat++)
        if (!seat->is_taken) {
            *seat = (struct seat){.is_taken = true, .speaks_resp3 = speaks_resp3, .fd = fd, .since = monotonic()};
            return PyBool_FromLong(true);
        }
    return PyBool_FromLong(false);
}

static PyObject *clear_seats(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *array, *leavers;
    struct workspace *space;
    double answer_s, idle_s, now = monotonic();
    int fd;
    if (!PyArg_ParseTuple(arguments, "OiddO!", &array, &fd, &answer_s, &idle_s, &PyList_Type, &leavers) ||
        !(space = workspace_of(array, sizeof *space)))
        return NULL;
    for (struct seat *seat = space->seats; seat < space->seats + SEATS; seat++) {
        bool must_go = seat->fd == fd || now - seat->since >= (seat->request_bytes ? answer_s : idle_s);
        if (seat->is_taken && must_go && !leave(leavers, seat, NOTHING, 0, NOTHING, 0))
            return NULL;
    }
    return Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {
    {"turn", run_turn, METH_VARARGS, NULL},
    {"take_seat", take_seat, METH_VARARGS, NULL},
    {"clear_seats", clear_seats, METH_VARARGS, NULL},
    {0},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_express", .m_methods = functions};

PyMODINIT_FUNC PyInit__express(void) { return create_module(&definition, sizeof(struct workspace)); }
