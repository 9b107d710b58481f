// The value arrays.
#ifndef CONTROL_VALUES_P4
#define CONTROL_VALUES_P4

// A stateful ALU moves 32 bits, so an array of 16-byte slots is four registers.
control ValueWord(
        inout bit<32> word,
        in bit<16> slot,
        in bit<1> used,
        in bit<1> hit,
        in bit<1> accepted) {
    Register<bit<32>, bit<16>>(SLOTS_PER_PIPE, 0) words;

    RegisterAction<bit<32>, bit<16>, bit<32>>(words) load = {
        void apply(inout bit<32> stored, out bit<32> result) {
            result = stored;
        }
    };

    RegisterAction<bit<32>, bit<16>, bit<32>>(words) store = {
        void apply(inout bit<32> stored) {
            stored = word;
        }
    };

    action read() {
        word = load.execute(slot);
    }

    action write() {
        store.execute(slot);
    }

    // Exact, not ternary: 32 TCAM searches would put Tofino 1 over its power budget.
    table access {
        key = {
            used: exact @name("used");
            hit: exact @name("hit");
            accepted: exact @name("accepted");
        }
        actions = { read; write; @defaultonly NoAction; }
        const entries = {
            (1, 1, 0): read();
            (1, 0, 1): write();
        }
        const default_action = NoAction();
        size = 2;
    }

    apply {
        access.apply();
    }
}

control ValueArray(
        inout value_h value,
        in bit<16> slot,
        in bit<1> used,
        in bit<1> hit,
        in bit<1> accepted) {
    ValueWord() word0;
    ValueWord() word1;
    ValueWord() word2;
    ValueWord() word3;

    apply {
        if (used == 1 && hit == 1) {
            value.setValid();
        }
        word0.apply(value.word0, slot, used, hit, accepted);
        word1.apply(value.word1, slot, used, hit, accepted);
        word2.apply(value.word2, slot, used, hit, accepted);
        word3.apply(value.word3, slot, used, hit, accepted);
    }
}

// A value takes one slot index in any set of the arrays, so short values share an index.
control Values(inout egress_headers_t hdr, in bit<1> hit, in bit<1> accepted) {
    ValueArray() array0;
    ValueArray() array1;
    ValueArray() array2;
    ValueArray() array3;
    ValueArray() array4;
    ValueArray() array5;
    ValueArray() array6;
    ValueArray() array7;

    apply {
        array0.apply(hdr.value0, hdr.place.slot, hdr.place.arrays[0:0], hit, accepted);
        array1.apply(hdr.value1, hdr.place.slot, hdr.place.arrays[1:1], hit, accepted);
        array2.apply(hdr.value2, hdr.place.slot, hdr.place.arrays[2:2], hit, accepted);
        array3.apply(hdr.value3, hdr.place.slot, hdr.place.arrays[3:3], hit, accepted);
        array4.apply(hdr.value4, hdr.place.slot, hdr.place.arrays[4:4], hit, accepted);
        array5.apply(hdr.value5, hdr.place.slot, hdr.place.arrays[5:5], hit, accepted);
        array6.apply(hdr.value6, hdr.place.slot, hdr.place.arrays[6:6], hit, accepted);
        array7.apply(hdr.value7, hdr.place.slot, hdr.place.arrays[7:7], hit, accepted);
    }
}

#endif
