// The xdp engine. It needs no headers but ours, so what it uses of the kernel's ABI is spelled here.
//
// Each gress of each pipe has a BPF spin lock, held around the control block alone. A holder runs
// with interrupts off, through code that the verifier has bounded, so the wait is bounded too and no
// packet is dropped for it. The control plane takes the same locks, by running `control`.
#include "program.h"

struct xdp_md {
    u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index, egress_ifindex;
};
struct bpf_spin_lock {
    u32 val;
};
enum { XDP_DROP = 1, XDP_PASS, XDP_TX };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PERCPU_ARRAY = 6, MAP_RINGBUF = 27 };

#define HELPER(number, result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)number
HELPER(1, void *, map_lookup, void *, const void *);
HELPER(5, u64, clock_ns, void);
HELPER(8, u32, this_cpu, void);
HELPER(23, long, redirect, u32, u64);
HELPER(44, long, adjust_head, struct xdp_md *, int);
HELPER(65, long, adjust_tail, struct xdp_md *, int);
HELPER(93, long, spin_lock, struct bpf_spin_lock *);
HELPER(94, long, spin_unlock, struct bpf_spin_lock *);
HELPER(130, long, ring_output, void *, void *, u64, u64);
HELPER(181, long, repeat, u32, void *, void *, u64);
HELPER(188, u64, frame_length, struct xdp_md *);
HELPER(189, long, load_bytes, struct xdp_md *, u32, void *, u32);
HELPER(190, long, store_bytes, struct xdp_md *, u32, void *, u32);

#define SECTION(name) __attribute__((section(name), used))
#define NUMBER(name, value) int (*name)[value]
#define TABLE(name, kind, entries, value_type) \
    struct {                                   \
        NUMBER(type, kind);                    \
        NUMBER(max_entries, entries);          \
        u32 *key;                              \
        value_type *value;                     \
    } name SECTION(".maps")
#define RING(name, bytes)             \
    struct {                          \
        NUMBER(type, MAP_RINGBUF);    \
        NUMBER(max_entries, bytes);   \
    } name SECTION(".maps")

struct gate {
    struct bpf_spin_lock lock;
    u8 rest_of_cache_line[124];
};

TABLE(gates, MAP_ARRAY, 2 * MAX_PIPES, struct gate);
TABLE(ports, MAP_HASH, PORT_NUMBERS, u32);
// The second is for injected frames, which a real one may interrupt.
TABLE(packets, MAP_PERCPU_ARRAY, 2, struct packet);
RING(digests, DIGEST_QUEUE_RECORDS * 64);
// XDP sends one frame for one received, in its buffer. A further frame, or one that has outgrown
// the buffer, goes through user space.
RING(extra_frames, 1 << 18);
RING(extra_injected, 1 << 16);

// The loader sets max_entries to the number of pipes.
struct {
    NUMBER(type, MAP_ARRAY);
    NUMBER(max_entries, 1);
    NUMBER(key_size, 4);
    NUMBER(value_size, PIPE_BYTES);
} pipes SECTION(".maps");

struct shared {
    struct settings settings;
    u64 injected_port;
    struct {
        u64 kind, gress, pipe_mask, steps, transferred;
    } request;
    // Where each step of the request reads or writes. A fill starts at the first offset.
    u32 offsets[MAX_STEPS], sizes[MAX_STEPS];
    // The steps' data, end to end. The last chunk is room that only the verifier needs.
    u8 transfer[TRANSFER_BYTES + CHUNK_BYTES];
    // A CPU's first word is odd while it has a packet in the pipeline.
    u64 passages[MAX_CPUS][8];
} shared;

_Static_assert(sizeof shared == XDP_SHARED_BYTES, "abi.py disagrees");

typedef struct xdp_md engine_t;

// The verifier checks a global function once, however often it is called. Being weak, it is
// passed even the arguments that it does not use, which the verifier insists on.
#define SEPARATE __attribute__((noinline, weak))

INLINE struct settings *settings_of(engine_t *engine) { return &shared.settings; }

INLINE void count_drop(engine_t *engine, int cause) {
    __sync_fetch_and_add(&shared.settings.drops[cause], 1);
}

INLINE u8 *enter(engine_t *engine, u32 pipe, u32 gress, void **lock) {
    u32 index = pipe * 2 + gress;
    u8 *state = map_lookup(&pipes, &pipe);
    if (!state)
        return 0;
    struct gate *gate = map_lookup(&gates, &index);
    if (!gate)
        return 0;
    spin_lock(&gate->lock);
    *lock = &gate->lock;
    return state;
}

INLINE void leave(void *lock) { spin_unlock(lock); }

INLINE void send_digest(engine_t *engine, struct packet *packet) {
    if (ring_output(&digests, &packet->digest, sizeof packet->digest, 0))
        count_drop(engine, DROP_DIGEST_QUEUE_FULL);
}

// Compares the very register that is then used: verifiers before 6.11 cannot carry a bound back
// from a copy with an offset, which is how the compiler would test a range.
INLINE u64 zero_unless_between(u64 value, u64 least, u64 most) {
    asm volatile("if %0 > %2 goto +1; if %0 >= %1 goto +1; %0 = 0"
                 : "+r"(value) : "r"(least), "r"(most));
    return value;
}

// The head moves first: the kernel promises room there, and none at the tail.
INLINE long resize(engine_t *engine, int length) {
    int growth = length - frame_length(engine);
    return growth && adjust_head(engine, -growth) && adjust_tail(engine, growth);
}

SEPARATE int send_frame(engine_t *engine, struct packet *packet, u64 length) {
    length = zero_unless_between(length, MIN_FRAME_BYTES, MAX_FRAME_BYTES);
    if (!packet || !length)
        return 0;
    u32 ifindex = ONCE(shared.settings.ifindices[confine(packet->port, PORT_NUMBERS - 1)]);
    if (!ifindex && !packet->injected) {
        count_drop(engine, DROP_PORT_DOWN);
        return 0;
    }
    if (!packet->sent && !resize(engine, length) &&
        !store_bytes(engine, 0, frame_at(packet, packet->start), length)) {
        packet->sent = 1;
        packet->sent_to = packet->injected ? packet->port : ifindex;
        return 0;
    }
    u8 *header = frame_at(packet, packet->start - 8);
    AT(32, header) = packet->port;
    AT(32, header + 4) = length;
    void *ring = packet->injected ? (void *)&extra_injected : &extra_frames;
    if (ring_output(ring, header, length + 8, 0))
        count_drop(engine, DROP_SEND_FAILED);
    return 0;
}

#include "pipeline.h"

SECTION("xdp") int forward(struct xdp_md *context) {
    u32 ifindex = context->ingress_ifindex, injected = ifindex == LOOPBACK_IFINDEX;
    u32 port = shared.injected_port;
    if (!injected) {
        u32 *found = map_lookup(&ports, &ifindex);
        port = found ? *found : 0;
        if (ONCE(shared.settings.ifindices[confine(port, PORT_NUMBERS - 1)]) != ifindex) {
            count_drop(context, DROP_PORT_DOWN);
            return XDP_DROP;
        }
    }
    struct packet *packet = map_lookup(&packets, &injected);
    if (!packet)
        return XDP_DROP;
    u64 length = zero_unless_between(frame_length(context), MIN_FRAME_BYTES, MAX_FRAME_BYTES);
    if (!length) {
        count_drop(context, DROP_TOO_LONG);
        return XDP_DROP;
    }
    load_bytes(context, 0, packet->buffer + HEADROOM, length);
    packet->injected = injected;
    if (injected) {
        run_packet(context, packet, port, length);
        shared.injected_port = packet->sent_to;
        return packet->sent ? XDP_TX : XDP_DROP;
    }
    u64 *passages = shared.passages[confine(this_cpu(), MAX_CPUS - 1)];
    ONCE(*passages)++;
    run_packet(context, packet, port, length);
    ONCE(*passages)++;
    return packet->sent ? redirect(packet->sent_to, 0) : XDP_DROP;
}

static long fill_chunk(u32 chunk, u32 *pipe) {
    void *lock;
    u64 offset = opaque(shared.offsets[0] + (u64)chunk * CHUNK_BYTES);
    if (offset > PIPE_BYTES - CHUNK_BYTES)
        return 1;
    u8 *state = enter(0, *pipe, shared.request.gress, &lock);
    if (!state)
        return 1;
    u64 *target = (u64 *)(state + offset), *source = (u64 *)shared.transfer;
    for (int word = 0; word < CHUNK_BYTES / 8; word++)
        ONCE(target[word]) = source[word];
    leave(lock);
    return 0;
}

SEPARATE int copy_step(u32 pipe, u64 step) {
    void *lock;
    step = confine(step, MAX_STEPS - 1);
    u64 offset = opaque(shared.offsets[step]);
    if (offset > PIPE_BYTES - CHUNK_BYTES)
        return 1;
    u8 *state = enter(0, pipe, shared.request.gress, &lock);
    if (!state)
        return 1;
    u8 *target = state + offset;
    u8 *source = shared.transfer + confine(shared.request.transferred, TRANSFER_BYTES - 1);
    if (shared.request.kind == REQUEST_READ) {
        u8 *cell = target;
        target = source;
        source = cell;
    }
    ROLLED for (u64 at = 0; at < CHUNK_BYTES && at != ONCE(shared.sizes[step]); at++)
        ONCE(target[at]) = source[at];
    leave(lock);
    shared.request.transferred += shared.sizes[step];
    return 0;
}

static long take_step(u32 step, u32 *pipe) {
    if (!copy_step(*pipe, step))
        return 0;
    shared.request.steps = 0;
    return 1;
}

SEPARATE int serve(u32 pipe) {
    u64 kind = shared.request.kind, steps = shared.request.steps;
    if (kind == REQUEST_FILL)
        return repeat(steps, fill_chunk, &pipe, 0) != steps;
    // Every pipe is written the same data, and each reads into a part of its own.
    if (kind == REQUEST_WRITE)
        shared.request.transferred = 0;
    // A step that fails zeroes the request's count.
    return repeat(steps, take_step, &pipe, 0) != ONCE(shared.request.steps);
}

// Never attached: the control plane runs it on a dummy frame. Passes the frame on success.
SECTION("xdp") int control(struct xdp_md *context) {
    for (u32 pipe = 0; pipe < MAX_PIPES; pipe++)
        if (shared.request.pipe_mask >> pipe & 1 && serve(pipe))
            return XDP_DROP;
    return XDP_PASS;
}

char licence[] SECTION("license") = "Apache-2.0";
