// A storage leaf: caches the hot keys of its rack, and tries every read that reaches it.
#define THIS_LAYER LAYER_LEAF
#define IS_ASKED(hdr) true
#define ID_FIELD leaf
#define LOAD_FIELD leaf_load

#include "cache_switch.p4"
