// The ingress parser of all three programs.
#ifndef PARSER_INGRESS_P4
#define PARSER_INGRESS_P4

parser IngressParser(
        packet_in pkt,
        out ingress_headers_t hdr,
        out ingress_metadata_t md,
        out ingress_intrinsic_metadata_t intrinsic) {
    Checksum() ipv4_checksum;

    state start {
        pkt.extract(intrinsic);
        pkt.advance(PORT_METADATA_SIZE);
        md.detector = {0, 0, 0, 0, 0, 0, 0, 0};
        md.bad_checksum = false;
        md.addresses_changed = false;
        md.drop = DROP_NONE;
        transition parse_ethernet;
    }

    state parse_ethernet {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: parse_ipv4;
            ETHERTYPE_ARP: parse_arp;
            default: accept;
        }
    }

    state parse_arp {
        pkt.extract(hdr.arp);
        transition accept;
    }

    // Packets with IP options, and later fragments, are routed by their addresses alone.
    state parse_ipv4 {
        pkt.extract(hdr.ipv4);
        ipv4_checksum.add(hdr.ipv4);
        md.bad_checksum = ipv4_checksum.verify();
        transition select(hdr.ipv4.ihl, hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_UDP): parse_udp;
            (5, 0, PROTOCOL_TCP): parse_tcp;
            default: accept;
        }
    }

    state parse_tcp {
        pkt.extract(hdr.l4_ports);
        transition accept;
    }

    state parse_udp {
        pkt.extract(hdr.l4_ports);
        transition select(hdr.l4_ports.src, hdr.l4_ports.dst) {
            (_, UDP_PORT): parse_reserved_port;
            (UDP_PORT, _): parse_reserved_port;
            default: accept;
        }
    }

    // From here on `hdr.udp` is valid, which is how the controls know a packet of ours.
    state parse_reserved_port {
        pkt.extract(hdr.udp);
        transition parse_base;
    }

    state parse_base {
        pkt.extract(hdr.base);
        transition select(hdr.base.version, hdr.base.op) {
            (WIRE_VERSION, CLASS_REQUEST &&& CLASS_MASK): parse_query;
            (WIRE_VERSION, CLASS_REPLY &&& CLASS_MASK): parse_query;
            (WIRE_VERSION, CLASS_UPDATE &&& CLASS_MASK): parse_update;
            (WIRE_VERSION, CLASS_ACK &&& CLASS_MASK): parse_update;
            default: accept;
        }
    }

    state parse_query {
        pkt.extract(hdr.query);
        transition accept;
    }

    state parse_update {
        pkt.extract(hdr.place);
        pkt.extract(hdr.update);
        transition accept;
    }
}

#endif
