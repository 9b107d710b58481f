// Table and register sizes. docs/tofino.md explains them.
#ifndef SIZES_P4
#define SIZES_P4

// Slots in each of the eight value arrays of one pipe.
#ifndef SLOTS_PER_PIPE
#define SLOTS_PER_PIPE 32768
#endif

// Keys that one pipe can hold, when short values share slots. Their guards are 22 SRAM blocks
// and a spare, which is about all that one of Tofino 2's stateful ALUs can reach.
#ifndef ENTRIES_PER_PIPE
#define ENTRIES_PER_PIPE 45056
#endif

// Keys that the switch can hold in all its pipes together.
#ifndef CACHE_ENTRIES
#define CACHE_ENTRIES 65536
#endif

// In each pipe. The guard of each is that of the entry with its number.
#ifndef SHARED_LEASES
#define SHARED_LEASES 512
#endif

#define SKETCH_WIDTH 65536
#define BLOOM_BITS 262144

#define PORTS 512
#define PIPES 4
#define GATEWAY_ADDRESSES 512
#define ROUTES 8192
// 64 groups of 256 buckets.
#define PATH_BUCKETS 16384

#define SWITCHES_PER_LAYER 256
#define OWNER_PREFIXES 16384
#define PARTITIONS 4096

#endif
