// Addresses a request to its key's server, and names the two switches that may cache the key.
#ifndef CONTROL_PLACEMENT_P4
#define CONTROL_PLACEMENT_P4

// A key that has outgrown its two switches has an entry for each lane: up to 64 keys of 64.
typedef bit<6> lane_t;
#define SPREAD_LANES 4096

control Placement(
        inout ingress_headers_t hdr,
        in lane_t lane,
        inout PortId_t spine_port,
        inout bit<1> pinned) {
    action set_owner(ipv4_t server, switch_id_t leaf) {
        hdr.ipv4.dst = server;
        hdr.query.leaf = leaf;
    }

    table owners {
        key = { hdr.query.key_id[127:112]: lpm @name("token"); }
        actions = { set_owner; @defaultonly NoAction; }
        const default_action = NoAction();
        size = OWNER_PREFIXES;
    }

    action set_spine(switch_id_t spine) {
        hdr.query.spine = spine;
    }

    table partitions {
        key = { hdr.query.key_id[107:96]: exact @name("partition"); }
        actions = { set_spine; }
        const default_action = set_spine(0);
        size = PARTITIONS;
    }

    action pin(switch_id_t spine) {
        hdr.query.spine = spine;
        pinned = 1;
    }

    table lanes {
        key = {
            hdr.query.key_id: exact @name("key_id");
            lane: exact @name("lane");
        }
        actions = { pin; @defaultonly NoAction; }
        const default_action = NoAction();
        size = SPREAD_LANES;
    }

    action set_uplink(PortId_t port) {
        spine_port = port;
    }

    action no_spine() {
        hdr.query.spine = 0;
    }

    // Holds only the spines that can be asked now, so a failure changes one entry.
    table uplinks {
        key = { hdr.query.spine: exact @name("spine"); }
        actions = { set_uplink; @defaultonly no_spine; }
        const default_action = no_spine();
        size = SWITCHES_PER_LAYER;
    }

    apply {
        owners.apply();
        // One or the other, so that the two can share a stage.
        if (!lanes.apply().hit) {
            partitions.apply();
        }
        uplinks.apply();
    }
}

#endif
