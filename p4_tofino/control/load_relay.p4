// Carries loads to the pipe that needs them.
#ifndef CONTROL_LOAD_RELAY_P4
#define CONTROL_LOAD_RELAY_P4

// A reply teaches only the pipe of the uplink that it enters on, but requests are routed in the
// pipe of the client's port. So at most one reply a tick goes to the client by way of that pipe's
// recirculation port, and passes its ingress too.
control LoadRelay(
        inout ingress_headers_t hdr,
        in PortId_t ingress_port,
        in ticks_t now,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    Register<ticks_t, bit<8>>(PIPES, 0) last_relay;
    bit<1> due = 0;
    PortId_t relay_port = 0;

    RegisterAction<ticks_t, bit<8>, bit<1>>(last_relay) take_turn = {
        void apply(inout ticks_t last, out bit<1> result) {
            result = 0;
            if (last != now) {
                result = 1;
            }
            last = now;
        }
    };

    action relay(bit<8> pipe_index, PortId_t port) {
        due = take_turn.execute(pipe_index);
        relay_port = port;
    }

    table crossings {
        key = {
            ingress_port[8:7]: exact @name("from_pipe");
            tm.ucast_egress_port[8:7]: exact @name("to_pipe");
        }
        actions = { relay; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 16;
    }

    apply {
        crossings.apply();
        if (due == 1) {
            tm.ucast_egress_port = relay_port;
            tm.bypass_egress = 1;
            hdr.bridge.setInvalid();
        }
    }
}

#endif
