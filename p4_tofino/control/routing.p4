// IPv4 routing over one path or several.
#ifndef CONTROL_ROUTING_P4
#define CONTROL_ROUTING_P4

// A destination with several paths has a group of 256 buckets, each bound to a port. The agent
// moves buckets from busy ports to idle ones, so a flow keeps its path while the load is even.
control Routing(
        in ingress_headers_t hdr,
        inout ingress_intrinsic_metadata_for_tm_t tm,
        inout bool routed) {
    Hash<bit<8>>(HashAlgorithm_t.CRC32) flow_hash;
    Hash<bit<8>>(HashAlgorithm_t.CRC32) address_hash;
    bit<8> group = 0;
    bit<8> bucket = 0;

    action forward(PortId_t port) {
        tm.ucast_egress_port = port;
        routed = true;
    }

    action spread(bit<8> path_group) {
        group = path_group;
    }

    table routes {
        key = { hdr.ipv4.dst: lpm @name("destination"); }
        actions = { forward; spread; @defaultonly NoAction; }
        const default_action = NoAction();
        size = ROUTES;
    }

    table paths {
        key = {
            group: exact @name("group");
            bucket: exact @name("bucket");
        }
        actions = { forward; @defaultonly NoAction; }
        const default_action = NoAction();
        size = PATH_BUCKETS;
    }

    apply {
        if (hdr.query.isValid()) {
            // Queries need no order. A retry takes the next bucket, and so another path.
            bucket = hdr.query.request_id[7:0] + hdr.query.attempt;
        } else if (hdr.l4_ports.isValid() && hdr.ipv4.more_fragments == 0) {
            bucket = flow_hash.get({hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol,
                                    hdr.l4_ports.src, hdr.l4_ports.dst});
        } else {
            bucket = address_hash.get({hdr.ipv4.src, hdr.ipv4.dst});
        }
        switch (routes.apply().action_run) {
            spread: { paths.apply(); }
        }
    }
}

#endif
