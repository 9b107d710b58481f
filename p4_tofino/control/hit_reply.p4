// Turns a read that hit into its reply.
#ifndef CONTROL_HIT_REPLY_P4
#define CONTROL_HIT_REPLY_P4

// The packet is already at the port toward the server, and egress cannot change that. So the
// reply is a mirrored copy, sent to the port that the read came in on, and the original is dropped.
control HitReply(
        inout egress_headers_t hdr,
        inout egress_metadata_t md,
        inout egress_intrinsic_metadata_for_deparser_t deparser) {
    DirectCounter<bit<64>>(CounterType_t.PACKETS) hits;

    action reply(MirrorId_t session) {
        ipv4_t client = hdr.ipv4.src;
        bit<16> client_port = hdr.l4_ports.src;
        hdr.ipv4.src = hdr.ipv4.dst;
        hdr.ipv4.dst = client;
        hdr.ipv4.ttl = HIT_TTL;
        hdr.ipv4.total_length = hdr.ipv4.total_length + hdr.read.value_bytes;
        hdr.l4_ports.src = hdr.l4_ports.dst;
        hdr.l4_ports.dst = client_port;
        hdr.udp.length = hdr.udp.length + hdr.read.value_bytes;
        hdr.base.op = OP_HIT;
        md.length_changed = true;
        md.mirror_session = session;
        md.mirror_task = TASK_FORWARD;
        deparser.mirror_type = MIRROR_HIT;
#if __TARGET_TOFINO__ == 2
        // Mirror the packet as it leaves egress, which is all that Tofino 1 can do.
        deparser.mirror_io_select = 1;
#endif
        deparser.drop_ctl = 1;
        hits.count();
    }

    action drop() {
        deparser.drop_ctl = 1;
    }

    @stage(OUTPUT_STAGE)
    table sessions {
        key = { hdr.read.reply_port: exact @name("port"); }
        actions = { reply; @defaultonly drop; }
        const default_action = drop();
        counters = hits;
        size = PORTS;
    }

    apply {
        sessions.apply();
    }
}

#endif
