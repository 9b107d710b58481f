/* One copy with a long lease of its own, under a short lease that it shares with others.
 *
 * coherence.pml has the tickets and the fills. Here the store may also be written behind the shim,
 * the key may expire, and the connection on which the store names its changes may break. Updates
 * and renewals are delivered at any time, any number of times or never. The claim: the switch
 * serves the store's value, or for under a lease one that was changed behind the shim; and never
 * one that has expired.
 */

#define UPDATES 3
#define LEASE 2
#define END 4
#define NEVER 9
#define UNKNOWN 9

typedef update_t { byte value; byte until }
update_t sent[UPDATES];
byte count, now;

/* The store. `stale` may be served until `excused_until`. */
byte store, expires_at = NEVER, stale = UNKNOWN, excused_until;
bit written, changed_behind, tracked, named, missed, broke;

/* The switch. */
byte version, value, until, shared_until;

/* The shim. `granted` has a bit for each time that a renewal has named. */
byte known = UNKNOWN, good_until, lease_end, allowed_until, held_back = NEVER, granted, open_at;
bit filled, waiting, accepted, crashed;

#ifdef NO_SHARED_LEASE
#define SERVES (until > now)
#else
#define SERVES (until > now && shared_until > now)
#endif

#define IS_RIGHT (value == store && now < expires_at || value == stale && now < excused_until)
#define MIN(a, b) (a < b -> a : b)

inline send(lease) {
    sent[count].value = known;
    sent[count].until = lease;
    count++;
    waiting = true; accepted = false
}

inline deliver(at) {
    if
    :: at >= version ->
        version = at; value = sent[at].value; until = sent[at].until;
        accepted = accepted || (waiting && at == count - 1)
    :: else
    fi
}

inline revoke() {
    known = UNKNOWN; filled = false;
    if
    :: lease_end > now ->
#ifndef NO_HOLD_BACK
        held_back = MIN(held_back, allowed_until);
#endif
        lease_end = MIN(lease_end, allowed_until);
        if
        :: !(waiting && sent[count - 1].until == 0) -> send(0)
        :: else
        fi
    :: else
    fi
}

inline renew(time) {
    d_step { (granted >> time & 1) -> shared_until = time }
}

active proctype world() {
    if
    :: expires_at = 3
    :: skip
    fi;
end:
    do
    :: d_step { SERVES -> assert(IS_RIGHT) }
    :: d_step { now < END -> now++ }
    :: d_step { count > 0 -> deliver(0) }
    :: d_step { count > 1 -> deliver(1) }
    :: d_step { count > 2 -> deliver(2) }
    :: renew(2)
    :: renew(3)
    :: renew(4)
    :: renew(5)
    :: renew(6)

    /* The shim fetches the key, fills the copy, and hears an acknowledgement. */
    :: d_step {
        !crashed && known == UNKNOWN && lease_end <= now && now < expires_at ->
        known = store; tracked = true; named = false;
#ifdef NO_EXPIRY
        good_until = NEVER
#else
        good_until = expires_at
#endif
    }
    :: d_step {
        !crashed && known != UNKNOWN && !filled && !waiting && count < UPDATES - 1 ->
        filled = true; lease_end = good_until; send(good_until)
    }
    :: d_step {
        !crashed && accepted ->
        waiting = false; accepted = false;
        if
        :: sent[count - 1].until == 0 -> lease_end = 0; held_back = NEVER
        :: else
        fi
    }

    /* A round: it asks what has changed, and reads the key again if it may have missed that. */
    :: d_step {
        !crashed && count < UPDATES ->
#ifdef NO_NAMES
        named = false;
#endif
#ifdef NO_SECOND_READ
        missed = false;
#endif
        if
        :: known != UNKNOWN && (named || missed && known != store) -> revoke()
        :: else -> tracked = tracked || missed
        fi;
        named = false; missed = false; allowed_until = now + LEASE
    }
#ifdef NEW_SHIM_RENEWS
    :: d_step { crashed -> granted = granted | 1 << now + LEASE }
#endif
    :: d_step { !crashed -> granted = granted | 1 << MIN(held_back, allowed_until) }

    /* A write through the shim, and one behind it. */
    :: d_step { !crashed && known != UNKNOWN && count < UPDATES -> revoke() }
    :: d_step {
        !written && known == UNKNOWN && lease_end <= now && now >= open_at ->
        written = true; store++; expires_at = NEVER; stale = UNKNOWN
    }
    :: d_step {
        !changed_behind ->
        changed_behind = true; stale = store; excused_until = MIN(now + LEASE, expires_at);
        store++; expires_at = NEVER; named = tracked; tracked = false
    }
    :: d_step { !broke -> broke = true; missed = true; tracked = false; named = false }
    :: d_step { !crashed -> crashed = true; known = UNKNOWN; lease_end = 0; open_at = now + LEASE }
    od
}
