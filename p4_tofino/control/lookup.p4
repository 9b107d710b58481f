// Finds a key's copy, and sends the read to the pipe that holds it.
#ifndef CONTROL_LOOKUP_P4
#define CONTROL_LOOKUP_P4

// Registers exist once per pipe. A copy lives only in the pipe of its home port, the port toward
// the key's server, and its reads and updates all pass that port's egress.
control Lookup(inout ingress_headers_t hdr, inout PortId_t found_port) {
    DirectCounter<bit<32>>(CounterType_t.PACKETS) reads;

    action found(PortId_t home_port, bit<32> ticket, bit<16> entry, bit<16> slot,
                 bit<8> arrays, bit<16> value_bytes) {
        found_port = home_port;
        hdr.read.setValid();
        hdr.read.value_bytes = value_bytes;
        hdr.read_place.setValid();
        hdr.read_place.ticket = ticket;
        hdr.read_place.entry = entry;
        hdr.read_place.slot = slot;
        hdr.read_place.arrays = arrays;
        reads.count();
    }

    // In parts, each of which fits the SRAM that a stage of values leaves.
    @stage(LOOKUP_STAGE + 0, CACHE_ENTRIES * 4 / 32)
    @stage(LOOKUP_STAGE + 1, CACHE_ENTRIES * 4 / 32)
    @stage(LOOKUP_STAGE + 2, CACHE_ENTRIES * 5 / 32)
    @stage(LOOKUP_STAGE + 3, CACHE_ENTRIES * 5 / 32)
    @stage(LOOKUP_STAGE + 4, CACHE_ENTRIES * 5 / 32)
    @stage(LOOKUP_STAGE + 5, CACHE_ENTRIES * 5 / 32)
    @stage(LOOKUP_STAGE + 6)
    table keys {
        key = { hdr.query.key_id: exact @name("key_id"); }
        actions = { found; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = reads;
        size = CACHE_ENTRIES;
    }

    apply {
        keys.apply();
    }
}

#endif
