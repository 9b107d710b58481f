// What the parts of `_express` share. express.py tells how they work together.
#pragma once

#include "assembly.h"
#include "resp.h"

#include <stdlib.h>

enum { MAX_TRIES = 4096, MAX_LINE = 128, MAX_SHARDS = 1 << 16, TOKENS = 1 << 16, MAX_NAME_BYTES = 32 };
enum { NAME_SLOTS = 1024, ID_SLOTS = 1 << 14, LEADER_SLOTS = 1 << 13, READ_BYTES = 1 << 15 };
// A GET's value grows by its RESP framing.
enum { FRAMING_BYTES = 16, TRY_BYTES = MAX_DATAGRAM_BYTES + FRAMING_BYTES };
// The first members of `Count` in counts.py. Those for the layers come before them.
enum { COUNT_COMMANDS = LAYERS, COUNT_SHARED, COUNT_SHARED_HITS, COUNT_EXPRESS_READS, COUNT_EXPRESS_COMMANDS, COUNTS };

// A FOLLOWING try is a GET that takes the answer to another's datagram. An ODD one has had no plain answer.
// An MGET is a head, which is UNFINISHED until all its parts are ANSWERED, and a GET for each part behind it.
enum state { FREE, UNSENT, FLYING, FOLLOWING, ANSWERED, ODD, UNFINISHED };

// One command, from when it is read until its reply is written or the Python takes it up.
struct try {
    enum state state;
    uint8_t op;
    // Whether the client had sent no further command when this one was read.
    bool ends_input;
    // Whether it is a command whose reply may be a view.
    bool is_viewable;
    // For that or a GET: whether no switch is likely to answer it; and whether it went alone all the same.
    bool is_unlikely, is_sample;
    struct assembly assembly;
    // Whether it has waited with its shard's tries to be bundled.
    bool was_due;
    // For a head: how many parts it has, and how many of them are not ANSWERED.
    uint8_t parts, missing;
    uint16_t shard, size, weight;
    uint8_t key_id[ID_BYTES];
    struct seat *seat;
    struct try *next_in_line, *next_to_send, *leader, *follower, *head;
    // These are set when it is sent. `first_id` is that of its bundle, or its own.
    double sent_at;
    uint64_t request_id, first_id;
    uint8_t first_key_id[ID_BYTES], owner[OWNER_BYTES];
    // What came, if it is ODD and anything did.
    PyObject *reply;
    struct whole answer;
    // The request's body with no pass; once it is ANSWERED, the reply in RESP. It lies in `space` if it fits.
    uint8_t *data, space[TRY_BYTES];
    struct parts parts_come;
};

enum naming { BY_SOURCE = 1, BY_DIGEST = 2 };

enum queue { TO_START, TO_DELIVER, QUEUES };

// One connection, for as long as the loop runs its commands.
struct seat {
    // -1 if the Python does the reading and writing.
    int fd;
    uint8_t protocol, database;
    // A stopped seat starts no more commands, and leaves when those under way are settled.
    // A full one's line has no room for its next command.
    bool is_stopped, is_full, is_watched, is_queued[QUEUES];
    struct seat *next[QUEUES], *next_seat, **link;
    // The line of its tries, in the order of their commands.
    struct try *first, *last;
    int length, unsettled;
    // A bit for each of the unsettled tries' keys, and perhaps more.
    uint64_t busy_keys;
    // Whether its unsettled try is a script that may touch any key.
    bool is_blocked;
    // How the scripts among them are named.
    uint8_t namings;
    uint8_t *input, *unsent;
    size_t input_at, input_bytes, input_room, unsent_bytes;
    PyObject *back;
};

struct shard {
    bool is_down, has_pass, has_answered, is_owner_new;
    // The latest owner block, which has the pass.
    uint8_t owner[OWNER_BYTES];
    double alone_until;
    // The tries that are to be put into bundles, and the next shard that has any.
    struct try *first, *last;
    struct shard *next_due;
};

// An entry of `CommandTable.plain`, with the op that carries it.
struct plain {
    uint8_t name[MAX_NAME_BYTES], name_bytes, op, form, is_viewable;
    long least, most;
};

struct express {
    int epoll, datagrams;
    // `scripts` is `Scripts.judged`.
    PyObject *find_owner, *scripts;
    Py_buffer counts_buffer;
    int64_t *counts;
    double now, late_s, alone_s;
    // A list of the seats that have left, each as a `Leaver` of express.py.
    PyObject *leavers;

    struct plain names[NAME_SLOTS];

    struct seat *seats, **by_fd, *queue_first[QUEUES], *queue_last[QUEUES];
    int fd_room;

    uint64_t next_id;
    // Until an answer has been too long, no request offers to take pieces: that slows a shim of the first release.
    bool takes_pieces;
    // What is in flight; and what answers have lately weighed, to requests that went alone and to bundled ones.
    int weight;
    float alone_weight, bundled_weight;
    int tries_used, tries_taken, shard_count;
    struct try *free_tries, *first_to_send, *last_to_send;
    struct try *by_id[ID_SLOTS], *leaders[LEADER_SLOTS];
    // The shards that have tries to be bundled; how many those are; and how many such tries are in flight.
    struct shard *first_due;
    int due, gathered;
    double gathered_at;
    // `Gathering` of express.py.
    double gather_s;
    int gather_least, gather_per_shard, gather_most;
    uint16_t shard_of[TOKENS];

    struct sightings sightings;
    struct inbox in;
    struct outbox out;
    struct ids ids;
    uint8_t scratch[MAX_LINE * (MAX_BODY_BYTES + FRAMING_BYTES)];
    struct shard shards[MAX_SHARDS];
    struct try tries[MAX_TRIES];
};

static inline void enqueue(struct express *ex, enum queue queue, struct seat *seat) {
    if (seat->is_queued[queue])
        return;
    seat->is_queued[queue] = true;
    seat->next[queue] = NULL;
    *(ex->queue_first[queue] ? &ex->queue_last[queue]->next[queue] : &ex->queue_first[queue]) = seat;
    ex->queue_last[queue] = seat;
}

static inline struct seat *dequeue(struct express *ex, enum queue queue) {
    struct seat *seat = ex->queue_first[queue];
    if (seat) {
        ex->queue_first[queue] = seat->next[queue];
        seat->is_queued[queue] = false;
    }
    return seat;
}

static inline void *no_memory(void) { return PyErr_NoMemory(); }
