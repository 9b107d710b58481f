/*
 * The controller's register: each revision is one instance of Paxos among the voters.
 *
 * Two proposers each try one swap of the same revision, with ballots of their own, among three
 * acceptors. A request may be lost, or its answer; a proposer may stop anywhere; one acceptor may
 * lose its disk and come back as another incarnation. A request that arrives after its proposer
 * has moved on acts as one whose answer is lost, and a repeated one changes nothing, so steps in
 * any order cover delay and duplication. A reader peeks at a majority, as a read does.
 *
 *   -DFOUNDING        the first revision: any incarnation votes, and all must
 *   -DNO_PROMISE      mutation: an acceptor takes part in any ballot
 *   -DNO_INCARNATION  mutation: a wiped acceptor votes as if nothing had happened
 *   -DQUORUM=n        mutation: another quorum
 */

#define ACCEPTORS 3
#define NONE 0

#ifndef QUORUM
#ifdef FOUNDING
#define QUORUM 3
#else
#define QUORUM 2
#endif
#endif

#ifdef NO_PROMISE
#define is_free_for(a, ballot) true
#else
#define is_free_for(a, ballot) (ballot >= promised[a])
#endif

#if defined(FOUNDING) || defined(NO_INCARNATION)
#define may_vote(a) true
#else
#define may_vote(a) (!wiped[a])
#endif

byte promised[ACCEPTORS], accepted_in[ACCEPTORS], accepted[ACCEPTORS];
bool wiped[ACCEPTORS];
byte chosen = NONE;

inline prepare(a) {
    if
    :: is_free_for(a, ballot) -> promised[a] = ballot
    :: else
    fi
}

inline accept(a) {
    if
    :: is_free_for(a, ballot) -> promised[a] = ballot; accepted_in[a] = ballot; accepted[a] = value
    :: else
    fi
}

#define asked(set, a) (set & (1 << a))
#define granted(a) (may_vote(a) && promised[a] == ballot)

inline pick() {
    if
    :: a = 0
    :: a = 1
    :: a = 2
    fi
}

proctype proposer(byte ballot; byte value) {
    byte a, votes, counted, latest;

    do
    :: atomic {
        votes < QUORUM -> pick(); prepare(a);
        if
        :: granted(a) && !asked(counted, a) ->
            counted = counted | (1 << a); votes++;
            if
            :: accepted_in[a] > latest -> latest = accepted_in[a]; value = accepted[a]
            :: else
            fi
        :: true     /* The answer is lost. */
        fi;
        a = 0
       }
    :: atomic { votes == QUORUM -> votes = 0; counted = 0; latest = 0; break }
    od;

    /* From here on its requests of both phases stay in the network for ever. */
    do
    :: atomic { pick(); prepare(a); a = 0 }
    :: atomic {
        pick(); accept(a);
        if
        :: granted(a) && !asked(counted, a) && votes < QUORUM ->
            counted = counted | (1 << a); votes++;
            if
            :: votes == QUORUM -> assert(chosen == NONE || chosen == value); chosen = value
            :: else
            fi
        :: true
        fi;
        a = 0
       }
    od
}

/* A read that finds nothing accepted returns the old revision: no swap may have ended before it. */
proctype reader() {
    byte a, votes, counted;
    bool swapped_before;

    swapped_before = chosen != NONE;
    do
    :: atomic {
        votes < QUORUM -> pick();
        if
        :: may_vote(a) && !asked(counted, a) && accepted_in[a] == 0 ->
            counted = counted | (1 << a); votes++
        :: else
        fi;
        a = 0
       }
    :: votes == QUORUM -> assert(!swapped_before); break
    od
}

/* The acceptors are alike, so which of them it is does not matter. */
proctype wipe() {
    atomic { wiped[0] = true; promised[0] = 0; accepted_in[0] = 0; accepted[0] = NONE }
}

init {
    atomic { run proposer(1, 1); run proposer(2, 2); run reader(); run wipe() }
}
