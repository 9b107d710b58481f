// One of everything that BF Runtime can reach.
#include <core.p4>
#include <tna.p4>

#ifndef HOSTS
#define HOSTS 8192
#endif

header frame_h {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
    bit<32> address;
    bit<16> index;
}

header mirrored_h { bit<8> mark; }
struct headers_t { frame_h frame; }
struct metadata_t { MirrorId_t session; bit<8> mark; }
struct empty_t {}
struct report_t { bit<32> address; bit<16> index; }
struct pair_t { bit<32> low; bit<32> high; }

parser IngressParser(packet_in pkt, out headers_t hdr, out empty_t md,
                     out ingress_intrinsic_metadata_t intrinsic) {
    state start {
        pkt.extract(intrinsic);
        pkt.advance(PORT_METADATA_SIZE);
        pkt.extract(hdr.frame);
        transition accept;
    }
}

control Ingress(inout headers_t hdr, inout empty_t md,
                in ingress_intrinsic_metadata_t intrinsic,
                in ingress_intrinsic_metadata_from_parser_t from_parser,
                inout ingress_intrinsic_metadata_for_deparser_t deparser,
                inout ingress_intrinsic_metadata_for_tm_t tm) {
    DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) matched;
    Counter<bit<64>, bit<16>>(16, CounterType_t.PACKETS) seen;
    Register<bit<16>, bit<16>>(16, 7) tally;
    Register<pair_t, bit<16>>(8192) pairs;

    RegisterAction<bit<16>, bit<16>, bit<16>>(tally) add_one = {
        void apply(inout bit<16> value) { value = value + 1; }
    };
    RegisterAction<pair_t, bit<16>, bit<32>>(pairs) keep = {
        void apply(inout pair_t value) { value.low = hdr.frame.address; }
    };

    action to_host(PortId_t port) {
        tm.ucast_egress_port = port;
        matched.count();
    }
    action forward(PortId_t port) { tm.ucast_egress_port = port; }
    action report() { deparser.digest_type = 1; }

    table hosts {
        key = { hdr.frame.address: exact @name("address"); }
        actions = { to_host; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = matched;
        size = HOSTS;
    }

    table routes {
        key = { hdr.frame.address: lpm @name("address"); }
        actions = { forward; NoAction; }
        default_action = NoAction();
        size = 4;
    }

    table rules {
        key = {
            hdr.frame.ether_type: exact @name("ether_type");
            hdr.frame.address: ternary @name("address");
        }
        actions = { forward; report; NoAction; }
        default_action = NoAction();
        size = 8;
    }

    apply {
        routes.apply();
        hosts.apply();
        rules.apply();
        seen.count(hdr.frame.index);
        add_one.execute(hdr.frame.index);
        keep.execute(hdr.frame.index);
    }
}

control IngressDeparser(packet_out pkt, inout headers_t hdr, in empty_t md,
                        in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Digest<report_t>() reports;

    apply {
        if (deparser.digest_type == 1) {
            reports.pack({hdr.frame.address, hdr.frame.index});
        }
        pkt.emit(hdr);
    }
}

parser EgressParser(packet_in pkt, out empty_t hdr, out metadata_t md,
                    out egress_intrinsic_metadata_t intrinsic) {
    state start {
        pkt.extract(intrinsic);
        transition accept;
    }
}

control Egress(inout empty_t hdr, inout metadata_t md, in egress_intrinsic_metadata_t intrinsic,
               in egress_intrinsic_metadata_from_parser_t from_parser,
               inout egress_intrinsic_metadata_for_deparser_t deparser,
               inout egress_intrinsic_metadata_for_output_port_t output_port) {
    action copy(MirrorId_t session) {
        md.session = session;
        deparser.mirror_type = 1;
    }

    table copies {
        key = { intrinsic.egress_port: exact @name("port"); }
        actions = { copy; NoAction; }
        default_action = NoAction();
        size = 4;
    }

    apply { copies.apply(); }
}

control EgressDeparser(packet_out pkt, inout empty_t hdr, in metadata_t md,
                       in egress_intrinsic_metadata_for_deparser_t deparser) {
    Mirror() mirror;

    apply {
        if (deparser.mirror_type == 1) {
            mirror.emit<mirrored_h>(md.session, {md.mark});
        }
    }
}

Pipeline(IngressParser(), Ingress(), IngressDeparser(),
         EgressParser(), Egress(), EgressDeparser()) pipe;

Switch(pipe) main;
