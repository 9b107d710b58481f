// The user engine. One lock covers a whole device, so a packet passes alone from port to port.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/if_packet.h>
#include <pthread.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>

#include "program.h"

#define BATCH 16
#define VLAN_TAG_BYTES 4
#define MAC_ADDRESSES_BYTES 12

// Lies in zeroed memory that Python maps, and is followed there by the pipes.
typedef struct {
    struct settings settings;
    pthread_mutex_t turnstile, lock;
    pthread_cond_t digests_arrived;
    int stopping;
    // Each port's socket, plus one.
    int sockets[PORT_NUMBERS];
    u8 *pipes;
    // Where injected frames come out; null while frames go to sockets.
    u8 *output;
    u64 digest_count;
    struct packet packet;
    struct digest digests[DIGEST_QUEUE_RECORDS];
} engine_t;

#define SEPARATE static

INLINE struct settings *settings_of(engine_t *engine) { return &engine->settings; }
INLINE void count_drop(engine_t *engine, int cause) { engine->settings.drops[cause]++; }
INLINE void leave(void *lock) {}

INLINE u8 *enter(engine_t *engine, u32 pipe, u32 gress, void **lock) {
    *lock = 0;
    return engine->pipes + (u64)pipe * PIPE_BYTES;
}

INLINE u64 clock_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000ull + now.tv_nsec;
}

static void send_digest(engine_t *engine, struct packet *packet) {
    if (engine->digest_count == DIGEST_QUEUE_RECORDS)
        return count_drop(engine, DROP_DIGEST_QUEUE_FULL);
    engine->digests[engine->digest_count++] = packet->digest;
    pthread_cond_signal(&engine->digests_arrived);
}

static void send_frame(engine_t *engine, struct packet *packet, u64 length) {
    u8 *frame = frame_at(packet, packet->start);
    if (engine->output) {
        u32 header[] = {packet->port, length};
        engine->output = mempcpy(mempcpy(engine->output, header, sizeof header), frame, length);
    } else if (!ONCE(engine->settings.ifindices[packet->port])) {
        count_drop(engine, DROP_PORT_DOWN);
    } else if (send(engine->sockets[packet->port] - 1, frame, length, MSG_DONTWAIT) < 0) {
        count_drop(engine, DROP_SEND_FAILED);
    }
}

#include "pipeline.h"

// The turnstile lets the control plane in between two batches of a flood.
static void acquire(engine_t *engine) {
    pthread_mutex_lock(&engine->turnstile);
    pthread_mutex_lock(&engine->lock);
    pthread_mutex_unlock(&engine->turnstile);
}

static void release(engine_t *engine) { pthread_mutex_unlock(&engine->lock); }

u64 engine_bytes(void) { return sizeof(engine_t); }

void engine_open(engine_t *engine, u8 *pipes) {
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&engine->digests_arrived, &attributes);
    pthread_condattr_destroy(&attributes);
    pthread_mutex_init(&engine->turnstile, 0);
    pthread_mutex_init(&engine->lock, 0);
    engine->pipes = pipes;
}

void engine_stop(engine_t *engine) {
    acquire(engine);
    engine->stopping = 1;
    pthread_cond_broadcast(&engine->digests_arrived);
    release(engine);
}

// The steps' data lie end to end.
void engine_write(engine_t *engine, u64 pipe_mask, u64 steps, const u32 *offsets, const u32 *sizes,
                  const u8 *data) {
    acquire(engine);
    for (u64 step = 0; step < steps; data += sizes[step++])
        for (u64 pipe = 0; pipe < engine->settings.pipes; pipe++)
            if (pipe_mask >> pipe & 1)
                memcpy(engine->pipes + pipe * PIPE_BYTES + offsets[step], data, sizes[step]);
    release(engine);
}

void engine_read(engine_t *engine, u64 steps, const u32 *offsets, u64 size, u8 *data) {
    acquire(engine);
    for (u64 pipe = 0; pipe < engine->settings.pipes; pipe++)
        for (u64 step = 0; step < steps; step++)
            data = mempcpy(data, engine->pipes + pipe * PIPE_BYTES + offsets[step], size);
    release(engine);
}

// Writes only the chunks that differ, so a page that was never written stays unallocated.
void engine_fill(engine_t *engine, u64 pipe_mask, u64 offset, const u8 *chunk, u64 chunks) {
    for (u64 pipe = 0; pipe < engine->settings.pipes; pipe++) {
        if (!(pipe_mask >> pipe & 1))
            continue;
        u8 *at = engine->pipes + pipe * PIPE_BYTES + offset;
        acquire(engine);
        for (u64 left = chunks; left; left--, at += CHUNK_BYTES)
            if (memcmp(at, chunk, CHUNK_BYTES))
                memcpy(at, chunk, CHUNK_BYTES);
        release(engine);
    }
}

// `output` has room for MAX_PASSES frames. Returns how many bytes of it are used.
u64 engine_inject(engine_t *engine, u64 port, const u8 *frame, u64 length, u8 *output) {
    acquire(engine);
    engine->output = output;
    memcpy(engine->packet.buffer + HEADROOM, frame, length);
    run_packet(engine, &engine->packet, port, length);
    u64 used = engine->output - output;
    engine->output = 0;
    release(engine);
    return used;
}

// Waits until there is a digest, and returns how many there are.
u64 engine_await_digests(engine_t *engine, u64 timeout_ns) {
    u64 deadline = clock_ns() + timeout_ns;
    struct timespec until = {deadline / 1000000000, deadline % 1000000000};
    acquire(engine);
    while (timeout_ns && !engine->digest_count && !engine->stopping)
        if (pthread_cond_timedwait(&engine->digests_arrived, &engine->lock, &until))
            break;
    u64 count = engine->digest_count;
    release(engine);
    return count;
}

u64 engine_take_digests(engine_t *engine, struct digest *digests, u64 room) {
    acquire(engine);
    u64 count = engine->digest_count < room ? engine->digest_count : room;
    engine->digest_count -= count;
    memcpy(digests, engine->digests, count * sizeof *digests);
    memmove(engine->digests, engine->digests + count, engine->digest_count * sizeof *digests);
    release(engine);
    return count;
}

// Gives a port its socket, or with -1 takes it away; after that the socket may be closed.
int engine_cable(engine_t *engine, int epoll, u64 port, int socket) {
    struct epoll_event event = {.events = EPOLLIN, .data.u64 = port};
    acquire(engine);
    int failed = socket < 0 ? epoll_ctl(epoll, EPOLL_CTL_DEL, engine->sockets[port] - 1, 0)
                            : epoll_ctl(epoll, EPOLL_CTL_ADD, socket, &event);
    int error = failed ? errno : 0;
    engine->sockets[port] = failed ? 0 : socket + 1;
    release(engine);
    return error;
}

// The kernel hands over a frame without its VLAN tag, and the tag beside it.
static u64 load_frame(u8 *target, struct msghdr *message, u64 length) {
    const u8 *frame = message->msg_iov->iov_base;
    struct cmsghdr *note = CMSG_FIRSTHDR(message);
    struct tpacket_auxdata *about = note ? (void *)CMSG_DATA(note) : 0;
    u64 tag_bytes = about && about->tp_status & TP_STATUS_VLAN_VALID ? VLAN_TAG_BYTES : 0;
    if (length >= MIN_FRAME_BYTES && length + tag_bytes <= MAX_FRAME_BYTES) {
        target = mempcpy(target, frame, MAC_ADDRESSES_BYTES);
        if (tag_bytes)
            put32(target, (u32)about->tp_vlan_tpid << 16 | about->tp_vlan_tci);
        memcpy(target + tag_bytes, frame + MAC_ADDRESSES_BYTES, length - MAC_ADDRESSES_BYTES);
    }
    return length + tag_bytes;
}

static void receive(engine_t *engine, u64 port) {
    u8 frames[BATCH][MAX_FRAME_BYTES];
    _Alignas(struct cmsghdr) u8 notes[BATCH][CMSG_SPACE(sizeof(struct tpacket_auxdata))];
    struct iovec vectors[BATCH];
    struct mmsghdr messages[BATCH];
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){frames[i], MAX_FRAME_BYTES};
        messages[i].msg_hdr = (struct msghdr){
            .msg_iov = &vectors[i], .msg_iovlen = 1,
            .msg_control = notes[i], .msg_controllen = sizeof notes[i]};
    }
    int count = recvmmsg(engine->sockets[port] - 1, messages, BATCH, MSG_DONTWAIT | MSG_TRUNC, 0);
    for (int i = 0; i < count; i++) {
        u8 *target = engine->packet.buffer + HEADROOM;
        u64 length = load_frame(target, &messages[i].msg_hdr, messages[i].msg_len);
        if (!ONCE(engine->settings.ifindices[port]))
            count_drop(engine, DROP_PORT_DOWN);
        else if (messages[i].msg_len < MIN_FRAME_BYTES)
            count_drop(engine, DROP_TOO_SHORT);
        else if (length > MAX_FRAME_BYTES)
            count_drop(engine, DROP_TOO_LONG);
        else
            run_packet(engine, &engine->packet, port, length);
    }
}

// Forwards until the descriptor `wake` is readable.
void engine_forward(engine_t *engine, int epoll, int wake) {
    struct epoll_event events[BATCH] = {{.events = EPOLLIN, .data.u64 = PORT_NUMBERS}};
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, wake, events))
        return;
    for (;;) {
        int count = epoll_wait(epoll, events, BATCH, -1);
        if (count < 0 && errno != EINTR)
            return;
        for (int i = 0; i < count; i++) {
            u64 port = events[i].data.u64;
            if (port == PORT_NUMBERS)
                return;
            acquire(engine);
            if (engine->sockets[port])
                receive(engine, port);
            release(engine);
        }
    }
}
