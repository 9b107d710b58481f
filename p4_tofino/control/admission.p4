// Decides whether a packet may enter, from its port and its form.
#ifndef CONTROL_ADMISSION_P4
#define CONTROL_ADMISSION_P4

control Admission(
        in ingress_headers_t hdr,
        in PortId_t ingress_port,
        in bit<16> parser_error,
        inout ingress_metadata_t md) {
    side_t side = SIDE_NONE;

    action set_side(side_t port_side) {
        side = port_side;
    }

    table ports {
        key = { ingress_port: exact @name("port"); }
        actions = { set_side; }
        const default_action = set_side(SIDE_NONE);
        size = PORTS;
    }

    action admit() {}

    action refuse(drop_t reason) {
        md.drop = reason;
    }

    // Only the fabric may send updates, their acknowledgements, and replies, which carry loads.
    // Other traffic keeps whatever checksum it came with, so only ours is refused for a bad one.
    table rules {
        key = {
            side: ternary;
            parser_error: ternary;
            hdr.udp.isValid(): ternary;
            md.bad_checksum: ternary;
            hdr.ipv4.more_fragments: ternary;
            hdr.base.version: ternary;
            hdr.base.op: ternary;
        }
        actions = { admit; refuse; }
        const entries = {
            (SIDE_NONE, _, _, _, _, _, _): refuse(DROP_FORBIDDEN);
            (_, 0, false, _, _, _, _): admit();
            (_, 0, true, false, 0, WIRE_VERSION, CLASS_REQUEST &&& CLASS_MASK): admit();
            (SIDE_FABRIC, 0, true, false, 0, WIRE_VERSION, 0 &&& 0xc0): admit();
            (_, 0, true, false, 0, WIRE_VERSION, 0 &&& 0xc0): refuse(DROP_FORBIDDEN);
        }
        const default_action = refuse(DROP_MALFORMED);
        size = 8;
    }

    apply {
        ports.apply();
        rules.apply();
    }
}

#endif
