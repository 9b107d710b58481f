// The value arrays.
#ifndef CONTROL_VALUES_P4
#define CONTROL_VALUES_P4

// A stateful ALU moves 32 bits, so an array of 16-byte slots is four registers.
control ValueWord(inout bit<32> word, in bit<16> slot, in task_t task) {
    Register<bit<32>, bit<16>>(SLOTS_PER_PIPE, 0) words;

    // One action for reads and fills: 32 tables to choose between two would put Tofino 1 over its
    // power budget.
    RegisterAction<bit<32>, bit<16>, bit<32>>(words) access = {
        void apply(inout bit<32> stored, out bit<32> result) {
            if (task == TASK_UPDATE) {
                stored = word;
            }
            result = stored;
        }
    };

    apply {
        word = access.execute(slot);
    }
}

control ValueArray(inout value_h value, in bit<16> slot, in bit<1> used, in task_t task) {
    ValueWord() word0;
    ValueWord() word1;
    ValueWord() word2;
    ValueWord() word3;

    apply {
        if (used == 1) {
            value.setValid();
            word0.apply(value.word0, slot, task);
            word1.apply(value.word1, slot, task);
            word2.apply(value.word2, slot, task);
            word3.apply(value.word3, slot, task);
        }
    }
}

// A value takes one slot index in any set of the arrays, so short values share an index.
control Values(inout egress_headers_t hdr) {
    ValueArray() array0;
    ValueArray() array1;
    ValueArray() array2;
    ValueArray() array3;
    ValueArray() array4;
    ValueArray() array5;
    ValueArray() array6;
    ValueArray() array7;

    apply {
        array0.apply(hdr.value0, hdr.place.slot, hdr.place.arrays[0:0], hdr.bridge.task);
        array1.apply(hdr.value1, hdr.place.slot, hdr.place.arrays[1:1], hdr.bridge.task);
        array2.apply(hdr.value2, hdr.place.slot, hdr.place.arrays[2:2], hdr.bridge.task);
        array3.apply(hdr.value3, hdr.place.slot, hdr.place.arrays[3:3], hdr.bridge.task);
        array4.apply(hdr.value4, hdr.place.slot, hdr.place.arrays[4:4], hdr.bridge.task);
        array5.apply(hdr.value5, hdr.place.slot, hdr.place.arrays[5:5], hdr.bridge.task);
        array6.apply(hdr.value6, hdr.place.slot, hdr.place.arrays[6:6], hdr.bridge.task);
        array7.apply(hdr.value7, hdr.place.slot, hdr.place.arrays[7:7], hdr.bridge.task);
    }
}

#endif
