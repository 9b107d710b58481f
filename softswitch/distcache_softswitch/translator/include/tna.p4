// The part of Tofino 1's architecture that the software switch models. Its externs are built into
// the translator. A field that is absent here, such as mcast_grp_a, is refused where it is used.
#ifndef SOFTSWITCH_TNA_P4
#define SOFTSWITCH_TNA_P4

#include <core.p4>

typedef bit<9> PortId_t;
typedef bit<5> QueueId_t;
typedef bit<3> MirrorType_t;
typedef bit<10> MirrorId_t;
typedef bit<3> DigestType_t;

const bit<32> PORT_METADATA_SIZE = 64;

const bit<16> PARSER_ERROR_OK = 0;
const bit<16> PARSER_ERROR_NO_MATCH = 1;
const bit<16> PARSER_ERROR_PARTIAL_HDR = 2;

enum CounterType_t { PACKETS, BYTES, PACKETS_AND_BYTES }
enum HashAlgorithm_t { IDENTITY, CRC16, CRC32, CUSTOM }

header ingress_intrinsic_metadata_t {
    bit<1> resubmit_flag;
    bit<6> _unmodelled;
    PortId_t ingress_port;
    bit<48> ingress_mac_tstamp;
}

struct ingress_intrinsic_metadata_from_parser_t {
    bit<48> global_tstamp;
    bit<16> parser_err;
}

struct ingress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
    DigestType_t digest_type;
}

struct ingress_intrinsic_metadata_for_tm_t {
    PortId_t ucast_egress_port;
    bool _port_assigned;
    bit<1> bypass_egress;
    // There are no queues, so these two have no effect.
    QueueId_t qid;
    bit<3> ingress_cos;
}

header egress_intrinsic_metadata_t {
    bit<7> _padding;
    PortId_t egress_port;
    bit<184> _unmodelled;
    bit<16> pkt_length;
}

struct egress_intrinsic_metadata_from_parser_t {
    bit<48> global_tstamp;
    bit<16> parser_err;
}

struct egress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
    MirrorType_t mirror_type;
}

struct egress_intrinsic_metadata_for_output_port_t {}

#endif
