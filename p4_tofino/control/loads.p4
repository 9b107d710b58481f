// A client leaf's record of the load of one layer's switches.
#ifndef CONTROL_LOADS_P4
#define CONTROL_LOADS_P4

// A load is logarithmic and counted in clock ticks, and is stored as the time at which it will
// have run down to nothing. So it ages with no timer: the rate it stands for halves every 134 ms.
control Loads(in bool is_reply, in switch_id_t id, in ticks_t now, in ticks_t reported,
              inout ticks_t load) {
    Register<ticks_t, switch_id_t>(SWITCHES_PER_LAYER, 0) busy_until;
    ticks_t until;

    RegisterAction<ticks_t, switch_id_t, ticks_t>(busy_until) learn = {
        void apply(inout ticks_t stored) {
            stored = until;
        }
    };

    RegisterAction<ticks_t, switch_id_t, ticks_t>(busy_until) recall = {
        void apply(inout ticks_t stored, out ticks_t result) {
            result = 0;
            if (stored > now && stored - now < MAX_LOAD_TICKS) {
                result = stored - now;
            }
        }
    };

    apply {
        until = now + reported;
        if (is_reply) {
            learn.execute(id);
        } else {
            load = recall.execute(id);
        }
    }
}

#endif
