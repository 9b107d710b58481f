// Readies a packet for the link that it leaves on.
#ifndef CONTROL_NEXT_HOP_P4
#define CONTROL_NEXT_HOP_P4

control NextHop(
        inout ethernet_h ethernet,
        inout ipv4_h ipv4,
        in PortId_t egress_port,
        inout egress_intrinsic_metadata_for_deparser_t deparser) {
    DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) sent;

    action rewrite(mac_t src, mac_t dst) {
        ethernet.src = src;
        ethernet.dst = dst;
        ipv4.ttl = ipv4.ttl - 1;
        sent.count();
    }

    action drop() {
        deparser.drop_ctl = 1;
    }

    // Every link is point to point, so the port names the neighbour.
    @stage(OUTPUT_STAGE)
    table neighbours {
        key = { egress_port: exact @name("port"); }
        actions = { rewrite; @defaultonly drop; }
        const default_action = drop();
        counters = sent;
        size = PORTS;
    }

    apply {
        neighbours.apply();
        // Adjusted, not recomputed: that covers IP options, and a bad checksum stays bad.
        if (ipv4.checksum[15:8] == 0xff || ipv4.checksum == 0xfeff) {
            ipv4.checksum = ipv4.checksum + 0x0101;
        } else {
            ipv4.checksum = ipv4.checksum + 0x0100;
        }
    }
}

#endif
