// A client leaf: takes requests for the service address and routes them by the power of two choices.
#include "target.p4"
#include "sizes.p4"
#include "stages.p4"
#include "constants.p4"
#include "headers.p4"
#include "parser/ingress.p4"
#include "control/admission.p4"
#include "control/arp.p4"
#include "control/load_relay.p4"
#include "control/loads.p4"
#include "control/next_hop.p4"
#include "control/placement.p4"
#include "control/routing.p4"
#include "control/two_choices.p4"
#include "control/verdict.p4"

control Ingress(
        inout ingress_headers_t hdr,
        inout ingress_metadata_t md,
        in ingress_intrinsic_metadata_t intrinsic,
        in ingress_intrinsic_metadata_from_parser_t from_parser,
        inout ingress_intrinsic_metadata_for_deparser_t deparser,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    Admission() admission;
    Arp() arp;
    LoadRelay() load_relay;
    Loads() spine_loads;
    Loads() leaf_loads;
    Placement() placement;
    Routing() routing;
    TwoChoices() two_choices;
    Verdict() verdict;
    Hash<lane_t>(HashAlgorithm_t.CRC32) lane_hash;
    ticks_t now = from_parser.global_tstamp[47:16];
    bool routed = false;
    bool is_request = false;
    bool is_reply = false;
    PortId_t spine_port = 0;
    lane_t lane;
    bit<1> pinned = 0;
    ticks_t spine_load = 0;
    ticks_t leaf_load = 0;

    // What the client wrote in the fields that switches own is erased.
    action take_request() {
        is_request = true;
        hdr.base.layer = LAYER_LEAF;
        hdr.query.spine_load = 0;
        hdr.query.leaf_load = 0;
        hdr.udp.checksum = 0;
        md.addresses_changed = true;
    }

    action take_reply(ipv4_t service_address) {
        is_reply = true;
        hdr.ipv4.src = service_address;
        hdr.udp.checksum = 0;
        md.addresses_changed = true;
    }

    action refuse() {
        md.drop = DROP_FORBIDDEN;
    }

    // Requests to the service address and replies to anyone are all that may use the reserved port.
    table service {
        key = {
            hdr.base.op[7:4]: ternary @name("class");
            hdr.ipv4.dst: ternary @name("destination");
        }
        actions = { take_request; take_reply; @defaultonly refuse; }
        const default_action = refuse();
        size = 4;
    }

    apply {
        admission.apply(hdr, intrinsic.ingress_port, from_parser.parser_err, md);
        lane = lane_hash.get({hdr.query.request_id});
        if (hdr.ipv4.isValid()) {
            hdr.bridge.setValid();
            hdr.bridge.task = TASK_FORWARD;
            // Admission comes first, so that a reply from a client's port teaches no load.
            if (hdr.udp.isValid() && md.drop == DROP_NONE) {
                service.apply();
            }
            if (is_request) {
                placement.apply(hdr, lane, spine_port, pinned);
            }
            routing.apply(hdr, tm, routed);
            if (is_request || is_reply) {
                spine_loads.apply(is_reply, hdr.query.spine, now, hdr.query.spine_load, spine_load);
                leaf_loads.apply(is_reply, hdr.query.leaf, now, hdr.query.leaf_load, leaf_load);
            }
            if (is_reply && routed) {
                load_relay.apply(hdr, intrinsic.ingress_port, now, tm);
            } else if (is_request && hdr.base.op == OP_GET && hdr.query.attempt == 0) {
                // A retry is not aimed: silence ages a dead spine's load, and makes it look idle.
                if (hdr.query.spine != 0) {
                    two_choices.apply(hdr, spine_load, leaf_load, spine_port, pinned, tm);
                }
            }
        } else if (hdr.arp.isValid()) {
            arp.apply(hdr, intrinsic.ingress_port, tm, routed);
        }
        verdict.apply(hdr, md.drop, routed, deparser);
    }
}

control IngressDeparser(
        packet_out pkt,
        inout ingress_headers_t hdr,
        in ingress_metadata_t md,
        in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Checksum() ipv4_checksum;

    apply {
        if (md.addresses_changed) {
            hdr.ipv4.checksum = ipv4_checksum.update(IPV4_CHECKSUM_FIELDS(hdr.ipv4));
        }
        pkt.emit(hdr);
    }
}

parser EgressParser(
        packet_in pkt,
        out egress_headers_t hdr,
        out egress_metadata_t md,
        out egress_intrinsic_metadata_t intrinsic) {
    state start {
        pkt.extract(intrinsic);
        pkt.extract(hdr.bridge);
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.ipv4);
        transition accept;
    }
}

control Egress(
        inout egress_headers_t hdr,
        inout egress_metadata_t md,
        in egress_intrinsic_metadata_t intrinsic,
        in egress_intrinsic_metadata_from_parser_t from_parser,
        inout egress_intrinsic_metadata_for_deparser_t deparser,
        inout egress_intrinsic_metadata_for_output_port_t output_port) {
    NextHop() next_hop;

    apply {
        next_hop.apply(hdr.ethernet, hdr.ipv4, intrinsic.egress_port, deparser);
    }
}

control EgressDeparser(
        packet_out pkt,
        inout egress_headers_t hdr,
        in egress_metadata_t md,
        in egress_intrinsic_metadata_for_deparser_t deparser) {
    apply {
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.ipv4);
    }
}

Pipeline(IngressParser(), Ingress(), IngressDeparser(),
         EgressParser(), Egress(), EgressDeparser()) pipe;

Switch(pipe) main;
