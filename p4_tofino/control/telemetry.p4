// Counts a caching switch's load, and writes the agent's figure for it into each query.
#ifndef CONTROL_TELEMETRY_P4
#define CONTROL_TELEMETRY_P4

// A pipe sees only its own packets, so the agent adds the pipes up and sets the figure.
control Telemetry(in bool asked, inout switch_id_t id_field, inout ticks_t load_field) {
    Counter<bit<64>, bit<1>>(1, CounterType_t.PACKETS) requests;

    action stamp(switch_id_t id, ticks_t load) {
        id_field = id;
        load_field = load;
    }

    table figure {
        actions = { stamp; }
        default_action = stamp(0, 0);
        size = 1;
    }

    apply {
        figure.apply();
        if (asked) {
            requests.count(0);
        }
    }
}

#endif
