// Tells hosts the MAC address of their gateway.
#ifndef CONTROL_ARP_P4
#define CONTROL_ARP_P4

control Arp(
        inout ingress_headers_t hdr,
        in PortId_t ingress_port,
        inout ingress_intrinsic_metadata_for_tm_t tm,
        inout bool routed) {
    action answer(mac_t mac) {
        ipv4_t asker = hdr.arp.sender;
        hdr.ethernet.dst = hdr.ethernet.src;
        hdr.ethernet.src = mac;
        hdr.arp.operation = ARP_REPLY;
        hdr.arp.target_mac = hdr.arp.sender_mac;
        hdr.arp.sender_mac = mac;
        hdr.arp.sender = hdr.arp.target;
        hdr.arp.target = asker;
        tm.ucast_egress_port = ingress_port;
        tm.bypass_egress = 1;
        routed = true;
    }

    table gateways {
        key = { hdr.arp.target: exact @name("address"); }
        actions = { answer; @defaultonly NoAction; }
        const default_action = NoAction();
        size = GATEWAY_ADDRESSES;
    }

    apply {
        if (hdr.arp.operation == ARP_REQUEST) {
            gateways.apply();
        }
    }
}

#endif
