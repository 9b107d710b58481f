// Op codes and other numbers. A test holds those on the wire equal to distcache_core.wire's.
#ifndef CONSTANTS_P4
#define CONSTANTS_P4

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_ARP = 0x0806;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<8> HIT_TTL = 64;

const bit<16> UDP_PORT = 7390;
const bit<8> WIRE_VERSION = 1;

// An op's high four bits are its class. Switches forward requests and replies by class, so a
// new op between clients and shims needs no new switch program.
typedef bit<8> op_t;
const op_t CLASS_MASK = 0xf0;
const op_t CLASS_REQUEST = 0x00;
const op_t CLASS_REPLY = 0x10;
const op_t CLASS_UPDATE = 0x20;
const op_t CLASS_ACK = 0x30;

const op_t OP_GET = 0x01;
const op_t OP_HIT = 0x11;
const op_t OP_LEASE = 0x20;
const op_t OP_FILL_LOW = 0x21;
const op_t OP_FILL_HIGH = 0x22;
const op_t OP_RENEW = 0x23;
const op_t OP_ACCEPTED = 0x30;
const op_t OP_REFUSED = 0x31;

typedef bit<8> layer_t;
const layer_t LAYER_SPINE = 1;
const layer_t LAYER_LEAF = 2;

// Bits 47 to 16 of the nanosecond clock: a tick is 65.536 microseconds, and 2^32 are 78 hours.
typedef bit<32> ticks_t;
// A time further ahead than these was written before the clock wrapped.
const ticks_t MAX_LEASE_TICKS = 262144;
const ticks_t MAX_COPY_TICKS = 16777216;
const ticks_t MAX_LOAD_TICKS = 131072;

// A ticket's first bits are the number of the lease that its copy shares with others, or 0.
typedef bit<9> shared_lease_t;
#define SHARED_LEASE_OF(ticket) ticket[31:23]

// What is cabled to a port. Servers, switches and recirculation count as fabric.
typedef bit<2> side_t;
const side_t SIDE_NONE = 0;
const side_t SIDE_CLIENT = 1;
const side_t SIDE_FABRIC = 2;

// Why a packet is dropped; also its index in the drop counters.
typedef bit<8> drop_t;
const drop_t DROP_NONE = 0;
const drop_t DROP_MALFORMED = 1;
const drop_t DROP_FORBIDDEN = 2;
const drop_t DROP_NO_ROUTE = 3;
const drop_t DROP_TTL = 4;
const drop_t DROP_NOT_IPV4 = 5;
#define DROP_REASONS 8

// What egress is to do with a packet.
typedef bit<8> task_t;
const task_t TASK_FORWARD = 0;
const task_t TASK_READ = 1;
const task_t TASK_UPDATE = 2;

const DigestType_t DIGEST_HOT_KEY = 1;
const MirrorType_t MIRROR_HIT = 1;

#endif
