// What lies between TNA's programmable blocks: pipes, mirroring and recirculation.
//
// The engine that includes this defines `engine_t` and:
//   SEPARATE                 marks a function that is not to be inlined
//   settings_of(engine)
//   clock_ns(), count_drop(engine, cause)
//   enter(engine, pipe, gress, &lock)   locks a gress and returns its pipe's state, or null
//   leave(lock)
//   send_digest(engine, packet), send_frame(engine, packet, length)

#define INGRESS 0
#define EGRESS 1
#define FCS_BYTES 4
// Room for the intrinsic metadata, the emitted headers and a mirror header.
#define LEAST_HEADROOM (32 + MAX_EMITTED_BYTES + MIRROR_BYTES)

INLINE int port_exists(engine_t *engine, u64 port) {
    if (port / PORT_NUMBERS_PER_PIPE < settings_of(engine)->pipes &&
        port % PORT_NUMBERS_PER_PIPE < LOCAL_PORTS)
        return 1;
    count_drop(engine, DROP_NO_SUCH_PORT);
    return 0;
}

// Charges the frame to a policer. Two CPUs that both find it idle are charged for one frame.
SEPARATE int is_excess(engine_t *engine, struct packet *packet, u64 policer) {
    struct settings *settings = settings_of(engine);
    policer = confine(policer, 2 * PORT_NUMBERS - 1);
    u64 interval = ONCE(settings->intervals[policer]), differences = 0, weight = 0;
    if (!packet || !interval)
        return 0;
    u8 *frame = frame_at(packet, packet->start);
    for (u64 word = 0; word < POLICED_BYTES / 8; word++) {
        u64 content = AT(64, frame + 8 * word);
        differences |= (content ^ settings->policed_value[word]) & settings->policed_mask[word];
        weight |= content & settings->weight_mask[word];
    }
    if (differences || packet->end - packet->start < settings->policing - 1)
        return 0;
    // Wherever the mask's one byte lies, this brings it to the top.
    weight = weight * 0x0101010101010101ull >> 56;
    u64 cost = weight ? weight * interval : interval;
    u64 debt = ONCE(settings->dues[policer]) - packet->now;
    // So large a debt is a time in the past, or one from before the clock wrapped.
    if (debt > 2 * POLICER_BURST_NS + 255 * interval) {
        ONCE(settings->dues[policer]) = packet->now + cost;
    } else if (debt < POLICER_BURST_NS) {
        __sync_fetch_and_add(&settings->dues[policer], cost);
    } else {
        count_drop(engine, DROP_POLICED);
        return 1;
    }
    return 0;
}

INLINE int is_policed(engine_t *engine, struct packet *packet, u64 policer) {
    return UNLIKELY(ONCE(settings_of(engine)->policing)) && is_excess(engine, packet, policer);
}

INLINE int begin_gress(engine_t *engine, struct packet *packet) {
    packet->dropped = 1;
    packet->mirror_session = 0;
    packet->length = packet->end - packet->start + FCS_BYTES;
    if (packet->start >= LEAST_HEADROOM)
        return 1;
    count_drop(engine, DROP_TOO_LONG);
    return 0;
}

SEPARATE int run_ingress(engine_t *engine, struct packet *packet) {
    if (!packet || !begin_gress(engine, packet) || !ingress_parser(packet))
        return 0;
    FORGET();
    packet->digest.number = 0;
    packet->digest.pipe = packet->port / PORT_NUMBERS_PER_PIPE;
    void *lock;
    u8 *pipe = enter(engine, packet->digest.pipe, INGRESS, &lock);
    if (!pipe)
        return 0;
    ingress_control(packet, pipe);
    leave(lock);
    ingress_deparser(packet);
    if (packet->digest.number)
        send_digest(engine, packet);
    return 0;
}

SEPARATE int run_egress(engine_t *engine, struct packet *packet) {
    if (!packet || !begin_gress(engine, packet))
        return 0;
    egress_parser(packet);
    FORGET();
    void *lock;
    u8 *pipe = enter(engine, packet->port / PORT_NUMBERS_PER_PIPE, EGRESS, &lock);
    if (!pipe)
        return 0;
    egress_control(packet, pipe);
    leave(lock);
    egress_deparser(packet);
    return 0;
}

SEPARATE int copy_buffer(struct packet *packet, int restore) {
    if (!packet)
        return 0;
    u64 from = restore ? sizeof packet->buffer : 0, to = sizeof packet->buffer - from;
    u8 *base = (u8 *)packet + __builtin_offsetof(struct packet, buffer);
    ROLLED for (u64 at = 0; at < BUFFER_BYTES; at += 32) {
        // Left to itself, the compiler makes pointers that lie before the packet, and accesses
        // that make up for it. The verifier of Linux 7.3 refuses those.
        u64 chunk = confine(at, BUFFER_BYTES - 32);
        for (u64 word = 0; word < 32; word += 8)
            MOVE(64, base + to + chunk + word, base + from + chunk + word);
        FORGET();
    }
    return 0;
}

// Turns the packet into its mirrored copy, bound for the egress of the session's port.
SEPARATE int become_copy(engine_t *engine, struct packet *packet) {
    if (!packet)
        return 0;
    u64 index = confine(packet->mirror_session, MIRROR_SESSIONS - 1);
    u32 session = ONCE(settings_of(engine)->sessions[index]);
    if (!(session & SESSION_SET)) {
        count_drop(engine, DROP_NO_MIRROR_SESSION);
        return 0;
    }
    u8 *header = frame_at(packet, packet->start - MIRROR_BYTES);
    for (u64 word = 0; word < MIRROR_BYTES; word += 8)
        MOVE(64, header + word, packet->mirror_header + word);
    packet->start -= packet->mirror_bytes;
    u64 longest = session & 0xffff;
    if (longest && packet->end - packet->start > longest)
        packet->end = packet->start + longest;
    packet->port = session >> 16 & (PORT_NUMBERS - 1);
    packet->at_egress = 1;
    return 1;
}

INLINE void set_copy_aside(engine_t *engine, struct packet *packet) {
    u64 start = packet->start, end = packet->end, port = packet->port;
    if (packet->waiting_end) {
        count_drop(engine, DROP_TOO_MANY_PASSES);
    } else if (become_copy(engine, packet)) {
        copy_buffer(packet, 0);
        packet->waiting_start = packet->start;
        packet->waiting_end = packet->end;
        packet->waiting_port = packet->port;
        packet->start = start;
        packet->end = end;
        packet->port = port;
    }
}

INLINE int resume_copy(struct packet *packet) {
    if (!packet->waiting_end)
        return 0;
    copy_buffer(packet, 1);
    packet->start = packet->waiting_start;
    packet->end = packet->waiting_end;
    packet->port = packet->waiting_port;
    packet->waiting_end = 0;
    packet->at_egress = 1;
    return 1;
}

// Takes the packet as far as a port. Returns whether it, or a copy, needs another pass.
SEPARATE int run_pass(engine_t *engine, struct packet *packet) {
    if (!packet)
        return 0;
    packet->bypass = 0;
    if (!packet->at_egress) {
        run_ingress(engine, packet);
        if (packet->dropped || !port_exists(engine, packet->port))
            return resume_copy(packet);
    }
    if (!packet->bypass)
        run_egress(engine, packet);
    if (!packet->dropped) {
        u64 length = packet->end - packet->start;
        if (length < MIN_FRAME_BYTES) {
            count_drop(engine, DROP_TOO_SHORT);
        } else if (length > MAX_FRAME_BYTES) {
            count_drop(engine, DROP_TOO_LONG);
        } else if (packet->port % PORT_NUMBERS_PER_PIPE >= FIRST_RECIRCULATION_PORT) {
            if (packet->mirror_session)
                set_copy_aside(engine, packet);
            packet->at_egress = 0;
            return 1;
        } else if (!is_policed(engine, packet, packet->port)) {
            send_frame(engine, packet, length);
        }
    }
    if (packet->mirror_session && become_copy(engine, packet))
        return 1;
    return resume_copy(packet);
}

// Runs the frame that lies at HEADROOM in the packet's buffer.
INLINE void run_packet(engine_t *engine, struct packet *packet, u32 port, u64 length) {
    struct settings *settings = settings_of(engine);
    u64 frozen = ONCE(settings->frozen_clock);
    packet->now = (frozen ? frozen : clock_ns() - settings->clock_origin) & 0xffffffffffff;
    packet->start = HEADROOM;
    packet->end = HEADROOM + length;
    packet->port = port;
    packet->at_egress = 0;
    packet->waiting_end = 0;
    packet->sent = 0;
    if (is_policed(engine, packet, PORT_NUMBERS))
        return;
    ROLLED for (int pass = 0; pass < MAX_PASSES; pass++)
        if (!run_pass(engine, packet))
            return;
    count_drop(engine, DROP_TOO_MANY_PASSES);
}
