// The egress parser and deparser of the switches that cache.
#ifndef PARSER_CACHE_EGRESS_P4
#define PARSER_CACHE_EGRESS_P4

// Tofino 1's egress parser reaches 160 bytes. A fill takes 158 of them: 27 of intrinsic metadata,
// 1 of bridge, 42 of Ethernet, IP and UDP, 24 of our headers and 64 of value. So a fill carries
// only the low or the high four arrays, and a mirrored hit is not parsed past its IP header.
parser CacheEgressParser(
        packet_in pkt,
        out egress_headers_t hdr,
        out egress_metadata_t md,
        out egress_intrinsic_metadata_t intrinsic) {
    state start {
        pkt.extract(intrinsic);
        md.is_tenant = 0;
        md.hit = 0;
        md.lapsed = 0;
        md.accepted = 0;
        md.length_changed = false;
        md.mirror_task = TASK_FORWARD;
        md.mirror_session = 0;
        transition parse_bridge;
    }

    state parse_bridge {
        pkt.extract(hdr.bridge);
        transition select(hdr.bridge.task) {
            TASK_READ: parse_read;
            TASK_UPDATE: parse_update;
            default: parse_forward;
        }
    }

    state parse_forward {
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.ipv4);
        transition accept;
    }

    state parse_read {
        pkt.extract(hdr.read);
        pkt.extract(hdr.place);
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.ipv4);
        pkt.extract(hdr.l4_ports);
        pkt.extract(hdr.udp);
        pkt.extract(hdr.base);
        pkt.extract(hdr.query);
        transition accept;
    }

    state parse_update {
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.ipv4);
        pkt.extract(hdr.l4_ports);
        pkt.extract(hdr.udp);
        pkt.extract(hdr.base);
        pkt.extract(hdr.place);
        pkt.extract(hdr.update);
        transition select(hdr.base.op) {
            OP_FILL_LOW: parse_low_arrays;
            OP_FILL_HIGH: parse_high_arrays;
            default: accept;
        }
    }

    state parse_low_arrays {
        pkt.extract(hdr.value0);
        pkt.extract(hdr.value1);
        pkt.extract(hdr.value2);
        pkt.extract(hdr.value3);
        transition accept;
    }

    state parse_high_arrays {
        pkt.extract(hdr.value4);
        pkt.extract(hdr.value5);
        pkt.extract(hdr.value6);
        pkt.extract(hdr.value7);
        transition accept;
    }
}

control CacheEgressDeparser(
        packet_out pkt,
        inout egress_headers_t hdr,
        in egress_metadata_t md,
        in egress_intrinsic_metadata_for_deparser_t deparser) {
    Checksum() ipv4_checksum;
    Mirror() hit_mirror;

    apply {
        if (md.length_changed) {
            hdr.ipv4.checksum = ipv4_checksum.update(IPV4_CHECKSUM_FIELDS(hdr.ipv4));
        }
        if (deparser.mirror_type == MIRROR_HIT) {
            hit_mirror.emit<bridge_h>(md.mirror_session, {md.mirror_task});
        }
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.ipv4);
        pkt.emit(hdr.l4_ports);
        pkt.emit(hdr.udp);
        pkt.emit(hdr.base);
        pkt.emit(hdr.query);
        pkt.emit(hdr.place);
        pkt.emit(hdr.update);
        pkt.emit(hdr.value0);
        pkt.emit(hdr.value1);
        pkt.emit(hdr.value2);
        pkt.emit(hdr.value3);
        pkt.emit(hdr.value4);
        pkt.emit(hdr.value5);
        pkt.emit(hdr.value6);
        pkt.emit(hdr.value7);
    }
}

#endif
