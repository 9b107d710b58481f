// Aims a read at the less loaded of its key's spine and storage leaf.
#ifndef CONTROL_TWO_CHOICES_P4
#define CONTROL_TWO_CHOICES_P4

// Loads are a moment old, and always taking the lower would send every read one way until the
// next figure. Jitter splits the reads between two switches whose loads are close.
control TwoChoices(
        inout ingress_headers_t hdr,
        in ticks_t spine_load,
        in ticks_t leaf_load,
        in PortId_t spine_port,
        in bit<1> pinned,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    Hash<ticks_t>(HashAlgorithm_t.CRC32) request_hash;
    Counter<bit<64>, bit<1>>(1, CounterType_t.PACKETS_AND_BYTES) aimed;
    ticks_t jitter;
    ticks_t margin;

    // The offset is minus half the range: the chip cannot subtract action data.
    action limit_jitter(ticks_t mask, ticks_t offset) {
        jitter = jitter & mask;
        margin = leaf_load + offset;
    }

    // A read that is pinned to a spine gets an offset that outweighs any load.
    table jitter_range {
        key = { pinned: exact @name("pinned"); }
        actions = { limit_jitter; }
        const default_action = limit_jitter(0, 0);
        size = 2;
    }

    apply {
        jitter = request_hash.get({hdr.query.request_id});
        jitter_range.apply();
        margin = margin + jitter;
        margin = margin - spine_load;
        if (margin[31:31] == 0) {
            hdr.base.layer = LAYER_SPINE;
            tm.ucast_egress_port = spine_port;
            aimed.count(0);
        }
    }
}

#endif
