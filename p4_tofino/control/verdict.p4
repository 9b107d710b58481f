// The end of ingress: drops and counts what may not or cannot go on.
#ifndef CONTROL_VERDICT_P4
#define CONTROL_VERDICT_P4

control Verdict(
        in ingress_headers_t hdr,
        in drop_t refusal,
        in bool routed,
        inout ingress_intrinsic_metadata_for_deparser_t deparser) {
    Counter<bit<64>, drop_t>(DROP_REASONS, CounterType_t.PACKETS) drops;

    action pass() {}

    action drop(drop_t reason) {
        deparser.drop_ctl = 1;
        drops.count(reason);
    }

    table rules {
        key = {
            refusal: ternary;
            routed: ternary;
            hdr.ipv4.isValid(): ternary;
            hdr.ipv4.ttl: ternary;
        }
        actions = { pass; drop; }
        const entries = {
            (DROP_MALFORMED, _, _, _): drop(DROP_MALFORMED);
            (DROP_FORBIDDEN, _, _, _): drop(DROP_FORBIDDEN);
            (_, false, false, _): drop(DROP_NOT_IPV4);
            (_, false, true, _): drop(DROP_NO_ROUTE);
            (_, true, true, 0 &&& 0xfe): drop(DROP_TTL);
        }
        const default_action = pass();
        size = 8;
    }

    apply {
        rules.apply();
    }
}

#endif
