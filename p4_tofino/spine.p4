// A spine: caches the hot keys of its partition, and answers the reads that a client leaf aims at it.
#define THIS_LAYER LAYER_SPINE
#define IS_ASKED(hdr) (hdr.base.layer == LAYER_SPINE)
#define ID_FIELD spine
#define LOAD_FIELD spine_load

#include "cache_switch.p4"
