// Where tables go. The caching programs use 43 of Tofino 1's 48 stateful ALUs, and the compiler's
// search does not find a place for them all unless it is told this much.
#ifndef STAGES_P4
#define STAGES_P4

// Ingress.
#define LOOKUP_STAGE 2
#define SKETCH_STAGE 9
#define BLOOM_STAGE 10

// Egress has the guard in stage 0 and the leases in stage 1. The values take every ALU that is
// left from here on.
#define OUTPUT_STAGE 2

#endif
