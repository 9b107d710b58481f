// Reports each uncached key whose misses pass a threshold, once until the agent's next reset.
#ifndef CONTROL_HEAVY_HITTERS_P4
#define CONTROL_HEAVY_HITTERS_P4

control SketchRow(in bit<16> index, in bit<16> limit, out bit<1> over) {
    Register<bit<16>, bit<16>>(SKETCH_WIDTH, 0) counts;

    RegisterAction<bit<16>, bit<16>, bit<1>>(counts) count_miss = {
        void apply(inout bit<16> count, out bit<1> result) {
            result = 0;
            if (count >= limit) {
                result = 1;
            }
            count = count |+| 1;
        }
    };

    action add() {
        over = count_miss.execute(index);
    }

    @stage(SKETCH_STAGE)
    table access {
        actions = { add; }
        const default_action = add();
        size = 1;
    }

    apply {
        access.apply();
    }
}

control BloomRow(in bit<32> high, in bit<32> low, out bit<1> unseen) {
    Register<bit<1>, bit<18>>(BLOOM_BITS, 0) bits;
    Hash<bit<18>>(HashAlgorithm_t.CRC32) index;

    RegisterAction<bit<1>, bit<18>, bit<1>>(bits) test_and_set = {
        void apply(inout bit<1> value, out bit<1> result) {
            result = ~value;
            value = 1;
        }
    };

    action mark() {
        unseen = test_and_set.execute(index.get({high, low}));
    }

    @stage(BLOOM_STAGE)
    table access {
        actions = { mark; }
        const default_action = mark();
        size = 1;
    }

    apply {
        access.apply();
    }
}

// An id is a cryptographic hash, so disjoint slices of it are independent indices. Its first 32
// bits are left out: they choose the server and the spine, and so are alike within one switch.
control HeavyHitters(in key_id_t key_id, inout detector_t md) {
    SketchRow() sketch0;
    SketchRow() sketch1;
    SketchRow() sketch2;
    SketchRow() sketch3;
    BloomRow() bloom0;
    BloomRow() bloom1;
    BloomRow() bloom2;

    apply {
        sketch0.apply(key_id[15:0], md.limit, md.over0);
        sketch1.apply(key_id[31:16], md.limit, md.over1);
        sketch2.apply(key_id[47:32], md.limit, md.over2);
        sketch3.apply(key_id[63:48], md.limit, md.over3);
        // The least of the counts is over the limit exactly when all of them are.
        if (md.over0 == 1 && md.over1 == 1 && md.over2 == 1 && md.over3 == 1) {
            bloom0.apply(key_id[95:64], key_id[31:0], md.unseen0);
            bloom1.apply(key_id[63:32], key_id[95:64], md.unseen1);
            bloom2.apply(key_id[31:0], key_id[63:32], md.unseen2);
        }
    }
}

// Apart from the detector, and outside its branch: Tofino 1 cannot go on to the tables behind a
// branch until it has placed all those in it, and this one is a stage later than the filter.
control HotKeyReport(in detector_t md, inout ingress_intrinsic_metadata_for_deparser_t deparser) {
    apply {
        if (md.unseen0 == 1 || md.unseen1 == 1 || md.unseen2 == 1) {
            deparser.digest_type = DIGEST_HOT_KEY;
        }
    }
}

#endif
