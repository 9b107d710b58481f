// Headers and metadata. docs/wire-protocol.md describes those on the wire.
#ifndef HEADERS_P4
#define HEADERS_P4

typedef bit<48> mac_t;
typedef bit<32> ipv4_t;
typedef bit<128> key_id_t;
typedef bit<8> switch_id_t;

header ethernet_h {
    mac_t dst;
    mac_t src;
    bit<16> ether_type;
}

header arp_h {
    bit<48> formats;
    bit<16> operation;
    mac_t sender_mac;
    ipv4_t sender;
    mac_t target_mac;
    ipv4_t target;
}

header ipv4_h {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> total_length;
    bit<16> identification;
    bit<2> flags;
    bit<1> more_fragments;
    bit<13> fragment_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    ipv4_t src;
    ipv4_t dst;
}

// The first four bytes of TCP or UDP.
header l4_ports_h {
    bit<16> src;
    bit<16> dst;
}

// The other four bytes of UDP.
header udp_h {
    bit<16> length;
    bit<16> checksum;
}

header base_h {
    bit<8> version;
    op_t op;
    layer_t layer;
    bit<8> value_length;
}

header query_h {
    bit<64> request_id;
    key_id_t key_id;
    bit<8> attempt;
    bit<8> status;
    switch_id_t spine;
    switch_id_t leaf;
    ticks_t spine_load;
    ticks_t leaf_load;
}

// Where a copy lies in its pipe, and the agent's number for this tenancy of that place.
header place_h {
    bit<32> ticket;
    bit<16> entry;
    bit<16> slot;
    bit<8> arrays;
    bit<8> reserved;
}

header update_h {
    bit<7> reserved;
    PortId_t home_port;
    bit<32> version;
    ticks_t time;
}

header value_h {
    bit<32> word0;
    bit<32> word1;
    bit<32> word2;
    bit<32> word3;
}

// Goes ahead of every packet from ingress to egress, and of every mirrored one.
header bridge_h {
    task_t task;
}

// Follows the bridge header of a read, before the copy's place.
header read_h {
    bit<7> reserved;
    PortId_t reply_port;
    bit<16> value_bytes;
}

struct ingress_headers_t {
    bridge_h bridge;
    read_h read;
    place_h read_place;
    ethernet_h ethernet;
    arp_h arp;
    ipv4_h ipv4;
    l4_ports_h l4_ports;
    udp_h udp;
    base_h base;
    query_h query;
    place_h place;
    update_h update;
}

struct detector_t {
    bit<16> limit;
    bit<1> over0;
    bit<1> over1;
    bit<1> over2;
    bit<1> over3;
    bit<1> unseen0;
    bit<1> unseen1;
    bit<1> unseen2;
}

struct ingress_metadata_t {
    detector_t detector;
    bool bad_checksum;
    bool addresses_changed;
    drop_t drop;
}

struct egress_headers_t {
    bridge_h bridge;
    read_h read;
    ethernet_h ethernet;
    ipv4_h ipv4;
    l4_ports_h l4_ports;
    udp_h udp;
    base_h base;
    query_h query;
    place_h place;
    update_h update;
    value_h value0;
    value_h value1;
    value_h value2;
    value_h value3;
    value_h value4;
    value_h value5;
    value_h value6;
    value_h value7;
}

// The flags are here, and not local to a control, so that clearing them costs no stage.
struct egress_metadata_t {
    bit<1> is_tenant;
    bit<1> hit;
    bit<1> lapsed;
    bit<1> accepted;
    bool length_changed;
    task_t mirror_task;
    MirrorId_t mirror_session;
}

struct hot_key_t {
    key_id_t key_id;
}

// The fields of an IPv4 header that its checksum covers.
#define IPV4_CHECKSUM_FIELDS(ip) { \
    ip.version, ip.ihl, ip.tos, ip.total_length, ip.identification, ip.flags, \
    ip.more_fragments, ip.fragment_offset, ip.ttl, ip.protocol, ip.src, ip.dst }

#endif
