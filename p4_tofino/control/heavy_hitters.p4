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

    apply {
        over = count_miss.execute(index);
    }
}

control BloomRow(in bit<32> high, in bit<32> low, out bit<1> seen) {
    Register<bit<1>, bit<18>>(BLOOM_BITS, 0) bits;
    Hash<bit<18>>(HashAlgorithm_t.CRC32) index;

    RegisterAction<bit<1>, bit<18>, bit<1>>(bits) test_and_set = {
        void apply(inout bit<1> value, out bit<1> result) {
            result = value;
            value = 1;
        }
    };

    apply {
        seen = test_and_set.execute(index.get({high, low}));
    }
}

// An id is a cryptographic hash, so disjoint slices of it are independent indices. Its first 32
// bits are left out: they choose the server and the spine, and so are alike within one switch.
control HeavyHitters(
        in key_id_t key_id,
        in bit<16> limit,
        inout ingress_intrinsic_metadata_for_deparser_t deparser) {
    SketchRow() sketch0;
    SketchRow() sketch1;
    SketchRow() sketch2;
    SketchRow() sketch3;
    BloomRow() bloom0;
    BloomRow() bloom1;
    BloomRow() bloom2;
    bit<1> over0;
    bit<1> over1;
    bit<1> over2;
    bit<1> over3;
    bit<1> seen0;
    bit<1> seen1;
    bit<1> seen2;

    apply {
        sketch0.apply(key_id[15:0], limit, over0);
        sketch1.apply(key_id[31:16], limit, over1);
        sketch2.apply(key_id[47:32], limit, over2);
        sketch3.apply(key_id[63:48], limit, over3);
        // The least of the counts is over the limit exactly when all of them are.
        if (over0 == 1 && over1 == 1 && over2 == 1 && over3 == 1) {
            bloom0.apply(key_id[95:64], key_id[31:0], seen0);
            bloom1.apply(key_id[63:32], key_id[95:64], seen1);
            bloom2.apply(key_id[31:0], key_id[63:32], seen2);
            if (seen0 == 0 || seen1 == 0 || seen2 == 0) {
                deparser.digest_type = DIGEST_HOT_KEY;
            }
        }
    }
}

#endif
