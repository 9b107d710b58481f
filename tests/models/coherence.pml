/* One key's copy in one switch, with a value that takes two fills.
 *
 * Every update that was ever sent may be delivered at any time, any number of times or never, and
 * so may every acknowledgement. The agent may give the entry a new tenancy, and the shim may crash.
 * The claim: whenever the switch would answer a read, it holds the store's value, whole. Copies do
 * not act on one another, so that makes the key linearizable with any number of them.
 */

#define UPDATES 5
#define WRITES 2
#define TICKETS 2
#define LEASE 2
#define END 3
#define FOREIGN 9

typedef update_t { byte ticket; byte version; byte half; byte value; byte until }
update_t sent[UPDATES];
byte count, now, store;

/* The switch. */
byte ticket = 1, version, until, low = FOREIGN, high = FOREIGN;
byte offered = 1;

/* The shim. `filled` counts the acknowledged halves of the store's present value. */
byte held, next_version, lease_end, open_at, filled;
bit waiting, overtaken, crashed;

/* The switch's answers to the shim's latest update. It passes over those to any other. */
bit accepted, refused;

#ifdef NO_LEASE
#define SERVES (until != 0)
#else
#define SERVES (until > now)
#endif

#ifdef NO_VERSION
#define IS_NEWER true
#else
#define IS_NEWER (sent[at].version >= version)
#endif

#ifdef NO_TICKET
#define IS_TENANT true
#else
#define IS_TENANT (sent[at].ticket == ticket)
#endif

#define LAST sent[count - 1]
#define MAY_SEND (held != 0 && count < UPDATES)

inline send(which, lease) {
    next_version++;
    sent[count].ticket = held;
    sent[count].version = next_version;
    sent[count].half = which;
    sent[count].value = (which != 0 -> store : 0);
    sent[count].until = lease;
    lease_end = (lease > lease_end -> lease : lease_end);
    count++;
    waiting = true;
    overtaken = false; accepted = false; refused = false
}

#define AWAITED (waiting && at == count - 1)

inline deliver(at) {
    if
    :: IS_TENANT && IS_NEWER ->
        version = sent[at].version;
        until = sent[at].until;
        low = (sent[at].half == 1 -> sent[at].value : low);
        high = (sent[at].half == 2 -> sent[at].value : high);
        accepted = accepted || AWAITED
    :: else -> refused = refused || AWAITED
    fi;
    assert(!SERVES || (low == store && high == store))
}

inline forget() {
    held = 0; next_version = 0; lease_end = 0; filled = 0;
    waiting = false; accepted = false; refused = false
}

active proctype world() {
end:
    do
    :: d_step { now < END -> now++ }
    :: d_step { count > 0 -> deliver(0) }
    :: d_step { count > 1 -> deliver(1) }
    :: d_step { count > 2 -> deliver(2) }
    :: d_step { count > 3 -> deliver(3) }
    :: d_step { count > 4 -> deliver(4) }

    /* The agent makes a new tenancy, after another key has used the slot. */
    :: d_step {
        ticket < TICKETS ->
        ticket++; version = 0; until = 0; low = FOREIGN; high = FOREIGN; offered = ticket
    }
    :: d_step { held == 0 && offered != 0 -> held = offered; offered = 0 }

    /* The first half, the second half with a lease, or a renewal. */
    :: d_step {
        MAY_SEND && !waiting && now >= open_at ->
        if
        :: filled == 0 -> send(1, 0)
        :: filled == 1 -> send(2, now + LEASE)
        :: else -> send(0, now + LEASE)
        fi
    }
    :: d_step { MAY_SEND && lease_end > now -> filled = 0; send(0, 0) }
    :: d_step {
        accepted ->
        waiting = false; accepted = false; refused = false;
        lease_end = (LAST.until == 0 -> 0 : lease_end);
        filled = (LAST.half != 0 && !overtaken -> filled + 1 : filled);
        overtaken = false
    }
    :: d_step { refused -> forget() }

    :: d_step {
        store < WRITES && now >= open_at && lease_end <= now ->
        store++; filled = 0; overtaken = waiting;
        assert(!SERVES)
    }
    :: d_step {
        !crashed ->
        crashed = true; forget();
#ifndef NO_WAIT
        open_at = now + LEASE
#endif
    }
    od
}
