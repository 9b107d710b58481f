// Decides whether a copy may be read, and whether an update may change it.
//
// A copy is served until the earlier of two times. Its own lease ends by the key's expiry. The
// lease that it shares with its shim's other copies is short, and one packet renews it for all.
#ifndef CONTROL_COHERENCE_P4
#define CONTROL_COHERENCE_P4

struct guard_t {
    bit<32> ticket;
    bit<32> version;
}

control Coherence(inout egress_headers_t hdr, inout egress_metadata_t md, in ticks_t now) {
    // The agent writes a new ticket for each tenancy of an entry, and zero when it ends.
    Register<guard_t, bit<16>>(ENTRIES_PER_PIPE) guards;
    Register<ticks_t, bit<16>>(ENTRIES_PER_PIPE, 0) leases;
    Register<bit<8>, bit<16>>(ENTRIES_PER_PIPE, 0) lengths;
    Register<ticks_t, shared_lease_t>(SHARED_LEASES, 0) shared_leases;

    // A read can wait in a queue between its lookup and here, while the entry changes hands.
    RegisterAction<guard_t, bit<16>, bit<1>>(guards) check_ticket = {
        void apply(inout guard_t guard, out bit<1> result) {
            result = 0;
            if (guard.ticket == hdr.place.ticket) {
                result = 1;
            }
        }
    };

    RegisterAction<guard_t, bit<16>, bit<1>>(guards) advance_version = {
        void apply(inout guard_t guard, out bit<1> result) {
            result = 0;
            if (guard.ticket == hdr.place.ticket && guard.version <= hdr.update.version) {
                guard.version = hdr.update.version;
                result = 1;
            }
        }
    };

    // A lapsed lease is erased, or the clock's wrap would bring it back.
    RegisterAction<ticks_t, bit<16>, bit<1>>(leases) check_lease = {
        void apply(inout ticks_t until, out bit<1> result) {
            result = 0;
            if (until > now && until - now < MAX_COPY_TICKS) {
                result = 1;
            } else {
                until = 0;
            }
        }
    };

    RegisterAction<ticks_t, bit<16>, bit<1>>(leases) set_lease = {
        void apply(inout ticks_t until) {
            until = hdr.update.time;
        }
    };

    RegisterAction<ticks_t, shared_lease_t, bit<1>>(shared_leases) check_shared = {
        void apply(inout ticks_t until, out bit<1> lapsed) {
            lapsed = 0;
            if (until <= now || until - now >= MAX_LEASE_TICKS) {
                lapsed = 1;
                until = 0;
            }
        }
    };

    RegisterAction<ticks_t, shared_lease_t, bit<1>>(shared_leases) renew = {
        void apply(inout ticks_t until) {
            until = hdr.update.time;
        }
    };

    RegisterAction<bit<8>, bit<16>, bit<8>>(lengths) get_length = {
        void apply(inout bit<8> length, out bit<8> result) {
            result = length;
        }
    };

    RegisterAction<bit<8>, bit<16>, bit<8>>(lengths) set_length = {
        void apply(inout bit<8> length) {
            length = hdr.base.value_length;
        }
    };

    apply {
        if (hdr.read.isValid()) {
            md.is_tenant = check_ticket.execute(hdr.place.entry);
        } else {
            md.accepted = advance_version.execute(hdr.place.entry);
        }
        if (md.is_tenant == 1) {
            md.hit = check_lease.execute(hdr.place.entry);
            hdr.base.value_length = get_length.execute(hdr.place.entry);
            if (SHARED_LEASE_OF(hdr.place.ticket) != 0) {
                md.lapsed = check_shared.execute(SHARED_LEASE_OF(hdr.place.ticket));
            }
        } else if (md.accepted == 1) {
            set_lease.execute(hdr.place.entry);
            set_length.execute(hdr.place.entry);
            if (hdr.base.op == OP_RENEW) {
                renew.execute(SHARED_LEASE_OF(hdr.place.ticket));
            }
        }
    }
}

#endif
