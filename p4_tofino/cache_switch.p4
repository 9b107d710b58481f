// The pipeline of a switch that caches. The including program defines:
//   THIS_LAYER      its layer
//   IS_ASKED(hdr)   whether it is to try a request, not just forward it
//   ID_FIELD, LOAD_FIELD   its two fields of the query header
#include "target.p4"
#include "sizes.p4"
#include "stages.p4"
#include "constants.p4"
#include "headers.p4"
#include "parser/ingress.p4"
#include "parser/cache_egress.p4"
#include "control/admission.p4"
#include "control/arp.p4"
#include "control/coherence.p4"
#include "control/heavy_hitters.p4"
#include "control/hit_reply.p4"
#include "control/lookup.p4"
#include "control/next_hop.p4"
#include "control/routing.p4"
#include "control/telemetry.p4"
#include "control/values.p4"
#include "control/verdict.p4"

// Two tables in one stage cannot write the same PHV container.
@pa_solitary("ingress", "md.detector.over0")
@pa_solitary("ingress", "md.detector.over1")
@pa_solitary("ingress", "md.detector.over2")
@pa_solitary("ingress", "md.detector.over3")
@pa_solitary("ingress", "md.detector.unseen0")
@pa_solitary("ingress", "md.detector.unseen1")
@pa_solitary("ingress", "md.detector.unseen2")
control Ingress(
        inout ingress_headers_t hdr,
        inout ingress_metadata_t md,
        in ingress_intrinsic_metadata_t intrinsic,
        in ingress_intrinsic_metadata_from_parser_t from_parser,
        inout ingress_intrinsic_metadata_for_deparser_t deparser,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    Admission() admission;
    Arp() arp;
    HeavyHitters() heavy_hitters;
    HotKeyReport() hot_key_report;
    Lookup() lookup;
    Routing() routing;
    Telemetry() telemetry;
    Verdict() verdict;
    bool routed = false;
    PortId_t home_port = 0;

    // A key is reported at its first miss after `misses` earlier ones.
    action set_limit(bit<16> misses) {
        md.detector.limit = misses;
    }

    table hot_threshold {
        actions = { set_limit; }
        default_action = set_limit(0xffff);
        size = 1;
    }

    // An update becomes its own acknowledgement. The way back to the shim is the home port, so
    // it passes the egress that holds the copy.
    action turn_back() {
        ipv4_t shim = hdr.ipv4.src;
        bit<16> shim_port = hdr.l4_ports.src;
        hdr.ipv4.src = hdr.ipv4.dst;
        hdr.ipv4.dst = shim;
        hdr.l4_ports.src = hdr.l4_ports.dst;
        hdr.l4_ports.dst = shim_port;
        hdr.udp.checksum = 0;
        hdr.bridge.task = TASK_UPDATE;
        tm.ucast_egress_port = hdr.update.home_port;
        routed = true;
    }

    table own_address {
        key = { hdr.ipv4.dst: exact @name("address"); }
        actions = { turn_back; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 4;
    }

    apply {
        admission.apply(hdr, intrinsic.ingress_port, from_parser.parser_err, md);
        hot_threshold.apply();
        if (hdr.ipv4.isValid()) {
            hdr.bridge.setValid();
            hdr.bridge.task = TASK_FORWARD;
            routing.apply(hdr, tm, routed);
            if (hdr.query.isValid()) {
                hdr.udp.checksum = 0;
                telemetry.apply(hdr.base.op[7:4] == CLASS_REQUEST[7:4] && IS_ASKED(hdr),
                                hdr.query.ID_FIELD, hdr.query.LOAD_FIELD);
                if (hdr.base.op == OP_GET && IS_ASKED(hdr)) {
                    lookup.apply(hdr, home_port);
                    if (hdr.read.isValid()) {
                        hdr.bridge.task = TASK_READ;
                        hdr.read.reply_port = intrinsic.ingress_port;
                        hdr.base.layer = THIS_LAYER;
                        tm.ucast_egress_port = home_port;
                        routed = true;
                    } else {
                        heavy_hitters.apply(hdr.query.key_id, md.detector);
                    }
                }
            } else if (hdr.update.isValid() && hdr.base.op[7:4] == CLASS_UPDATE[7:4]) {
                own_address.apply();
            }
        } else if (hdr.arp.isValid()) {
            arp.apply(hdr, intrinsic.ingress_port, tm, routed);
        }
        hot_key_report.apply(md.detector, deparser);
        verdict.apply(hdr, md.drop, routed, deparser);
    }
}

control IngressDeparser(
        packet_out pkt,
        inout ingress_headers_t hdr,
        in ingress_metadata_t md,
        in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Digest<hot_key_t>() hot_keys;

    apply {
        if (deparser.digest_type == DIGEST_HOT_KEY) {
            hot_keys.pack({hdr.query.key_id});
        }
        pkt.emit(hdr);
    }
}

control Egress(
        inout egress_headers_t hdr,
        inout egress_metadata_t md,
        in egress_intrinsic_metadata_t intrinsic,
        in egress_intrinsic_metadata_from_parser_t from_parser,
        inout egress_intrinsic_metadata_for_deparser_t deparser,
        inout egress_intrinsic_metadata_for_output_port_t output_port) {
    Coherence() coherence;
    HitReply() hit_reply;
    NextHop() next_hop;
    Values() values;
    ticks_t now = from_parser.global_tstamp[47:16];

    apply {
        if (from_parser.parser_err != PARSER_ERROR_OK) {
            // A fill that ends before its value does.
            deparser.drop_ctl = 1;
        } else if (hdr.place.isValid()) {
            coherence.apply(hdr, md, now);
            if (hdr.update.isValid()) {
                hdr.update.time = now;
                if (md.accepted == 1) {
                    hdr.base.op = OP_ACCEPTED;
                } else {
                    hdr.base.op = OP_REFUSED;
                }
            }
        }
        if (md.hit == 1 && md.lapsed == 0) {
            hit_reply.apply(hdr, md, deparser);
        } else {
            next_hop.apply(hdr.ethernet, hdr.ipv4, intrinsic.egress_port, deparser);
        }
        // After all else, because the values reach to Tofino 1's last stage.
        if ((md.hit == 1 && md.lapsed == 0) || md.accepted == 1) {
            values.apply(hdr);
        }
        if (hdr.read.isValid()) {
            hdr.place.setInvalid();
        }
    }
}

Pipeline(IngressParser(), Ingress(), IngressDeparser(),
         CacheEgressParser(), Egress(), CacheEgressDeparser()) pipe;

Switch(pipe) main;
