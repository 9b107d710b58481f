// A packet on its way through the switch, and the primitives that translated programs use.
#include "abi.h"

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "only little-endian hosts are supported");

#define INLINE static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define ONCE(place) (*(volatile __typeof__(place) *)&(place))

#ifdef __bpf__
// Clang splits a load that it knows to be unaligned into bytes, though the kernel allows it.
#define AT(bits, address) (*(u##bits *)(address))
// The verifier follows values in registers down every path, but not values in maps. Making the
// compiler forget what it has loaded lets the paths merge.
#define FORGET() asm volatile("" ::: "memory")
#define ROLLED _Pragma("clang loop unroll(disable)")
// Hides a value's history from the compiler, so that it keeps a check which the verifier needs.
INLINE u64 opaque(u64 value) {
    asm volatile("" : "+r"(value));
    return value;
}
#else
#define AT(bits, address) (((struct __attribute__((packed)) { u##bits value; } *)(address))->value)
#define FORGET()
#define ROLLED
INLINE u64 opaque(u64 value) { return value; }
#endif

#define MOVE(bits, target, source) (AT(bits, target) = AT(bits, source))

INLINE u64 confine(u64 index, u64 mask) { return opaque(index) & mask; }

INLINE u64 get8(const u8 *at) { return *at; }
INLINE u64 get16(const u8 *at) { return __builtin_bswap16(AT(16, at)); }
INLINE u64 get32(const u8 *at) { return __builtin_bswap32(AT(32, at)); }
INLINE u64 get64(const u8 *at) { return __builtin_bswap64(AT(64, at)); }
INLINE void put8(u8 *at, u64 value) { *at = value; }
INLINE void put16(u8 *at, u64 value) { AT(16, at) = __builtin_bswap16(value); }
INLINE void put32(u8 *at, u64 value) { AT(32, at) = __builtin_bswap32(value); }
INLINE void put64(u8 *at, u64 value) { AT(64, at) = __builtin_bswap64(value); }

INLINE u64 mix(u64 word) {
    word = (word ^ word >> 32) * MIX_MULTIPLIER;
    word = (word ^ word >> 32) * MIX_MULTIPLIER;
    return word ^ word >> 32;
}

// Reduces a sum below 2^48 to its 16-bit ones' complement form.
INLINE u64 fold(u64 sum) {
    sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    return (sum & 0xffff) + (sum >> 16);
}

#define BUFFER_BYTES 4096
// Where a frame is put on arrival. Its end stays, and its start moves as headers come and go.
#define HEADROOM (BUFFER_BYTES - MAX_FRAME_BYTES)

struct digest {
    u32 number;
    u32 pipe;
    u8 data[DIGEST_BYTES];
};

struct packet {
    u64 now;
    u64 start, end;
    u32 port;
    u32 at_egress;
    // As the gress's counters see it.
    u32 length;
    u32 dropped, bypass;
    u32 mirror_session, mirror_bytes;
    u32 sent, sent_to;
    u32 injected;
    // A mirrored copy waits here while its original recirculates.
    u64 waiting_start, waiting_end, waiting_port;
    // The header is at the end of this.
    u8 mirror_header[MIRROR_BYTES];
    struct digest digest;
    u8 phv[PHV_BYTES];
    u8 buffer[BUFFER_BYTES + MAX_FRAME_BYTES + 8];
    u8 waiting[BUFFER_BYTES];
};

struct settings {
    u64 clock_origin;
    u64 frozen_clock;
    u64 pipes;
    u64 drops[DROP_CAUSES];
    // Zero while no policer is set, else one more than the length of the pattern that they match.
    u64 policing;
    u64 policed_value[POLICED_BYTES / 8], policed_mask[POLICED_BYTES / 8], weight_mask[POLICED_BYTES / 8];
    // A policer for each port's departures, and at PORT_NUMBERS one for all arrivals: the
    // nanoseconds that a frame costs, or zero, and the time at which those so far are paid for.
    u64 intervals[2 * PORT_NUMBERS], dues[2 * PORT_NUMBERS];
    // SESSION_SET, the port from bit 16, and the greatest length or zero.
    u32 sessions[MIRROR_SESSIONS];
    // Zero for a port that is disabled or has no interface.
    u32 ifindices[PORT_NUMBERS];
};

_Static_assert(sizeof(struct settings) == SETTINGS_BYTES, "abi.py disagrees");

INLINE u8 *frame_at(struct packet *packet, u64 offset) {
    return packet->buffer + confine(offset, BUFFER_BYTES - 1);
}

INLINE u8 *prepend(struct packet *packet, u64 bytes) {
    u64 start = ONCE(packet->start) - bytes;
    ONCE(packet->start) = start;
    return frame_at(packet, start);
}
