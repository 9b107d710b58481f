"""The faults. Each starts when called, and returns what ends it."""

from dataclasses import replace

from distcache_core import views
from distcache_core.controller_api import Apply, Drain, Undrain
from distcache_core.keys import token_of
from distcache_lab.consistency.checker import Operation
from distcache_shim.copies.entry import MAX_VERSION
from simulation.stores import NEVER, OOM, READONLY
from simulation.values import kind_of

FAULTS = {}


def fault(function):
    FAULTS[function.__name__] = function
    return function


def _weather(fleet, **chances):
    # Clients locate each server once, and have mostly done so before any fault begins.
    for client in fleet.clients:
        client.forget_owners()
    for mishap, chance in chances.items():
        setattr(fleet.world.weather, mishap, chance)
    return lambda: [setattr(fleet.world.weather, mishap, 0.0) for mishap in chances]


def _cut(fleet, pairs):
    """Half of the time the links stay up, and swallow what is sent."""
    links = {frozenset(pair) for pair in pairs}
    fleet.world.cut |= links
    if fleet.world.random.random() < 0.5:
        fleet.down_links |= links

    def heal():
        fleet.world.cut -= links
        fleet.down_links -= links

    return heal


def _isolate(fleet, nodes):
    names = {node.name for node in nodes}
    fleet.world.isolated |= names
    return lambda: fleet.world.isolated.difference_update(names)


def _hot_key(fleet):
    key = fleet.world.random.choices(fleet.keys, fleet.weights)[0]
    return key, fleet.nodes[fleet.map.server_of(fleet.id_of(key))]


def _caching_switch(fleet):
    return fleet.world.random.choice([s for s in fleet.switches if s.name != "edge0"])


def _repeat(fleet, period_s, action):
    going = [True]

    def turn():
        if going:
            action()
            fleet.world.after(fleet.world.random.expovariate(1 / period_s), turn)

    turn()
    return going.clear


@fault
def loss(fleet):
    return _weather(fleet, loss=0.08)


@fault
def duplication(fleet):
    return _weather(fleet, duplication=0.15)


@fault
def reordering(fleet):
    return _weather(fleet, reordering=0.15)


@fault
def long_delay(fleet):
    return _weather(fleet, long_delay=0.06)


@fault
def slots_change_hands(fleet):
    """Entries are evicted and the hot set changes, while old updates are still on their way."""

    def churn():
        fleet.world.random.shuffle(fleet.weights)
        agent = _caching_switch(fleet).agent
        if agent and (residents := list(agent.cache.policy.residents.values())):
            agent.cache.evict([fleet.world.random.choice(residents).key_id])
            fleet.world.seen["evicted"] += 1

    endings = _repeat(fleet, 0.15, churn), _weather(fleet, duplication=0.1, long_delay=0.05)
    return lambda: [end() for end in endings]


@fault
def invalidations_lost(fleet):
    """One switch gets no update for any copy, yet its shared leases can be renewed."""
    name = _caching_switch(fleet).name
    fleet.deaf.add(name)
    return lambda: fleet.deaf.discard(name)


@fault
def shim_killed(fleet):
    """It dies after any one of its sends or store commands, and is restarted at once or later."""
    _, server = _hot_key(fleet)
    server.steps_left = fleet.world.random.randrange(40)
    stop = _repeat(fleet, fleet.world.random.choice((0.005, 0.3)), server.start)

    def end():
        stop()
        server.steps_left = NEVER
        server.start()

    return end


@fault
def store_restarted(fleet):
    return _restart_store(_hot_key(fleet)[1])


def _restart_store(server):
    server.break_pipeline()
    server.store.up = False
    server.store.restart()
    server.flush()
    server.world.seen["store_restarted"] += 1
    return lambda: setattr(server.store, "up", True)


@fault
def store_evicts(fleet):
    """To clients, an eviction is a delete that takes up to one lease."""

    def evict():
        key, server = _hot_key(fleet)
        if not fleet.map.moves and key in server.store.data:
            server.store.write(key, None)
            fleet.world.seen["store_evicted"] += 1
            fleet.history.append(Operation(key, "delete", *_within_a_lease(fleet)))

    return _repeat(fleet, 0.2, evict)


@fault
def write_behind_the_shim(fleet):
    """It is served within a lease. A new shim cannot reach the old one's copies meanwhile."""
    lease_s = 1.01 * fleet.fabric.tuning.lease_s

    def note_restart(key, server, written_at):
        if server.last_started > written_at - lease_s:
            fleet.truth.excuse(key, written_at)

    def write():
        key, server = _hot_key(fleet)
        if fleet.map.moves:
            return
        value = fleet.new_value(key)
        server.store.write(key, value)
        fleet.world.after(lease_s, note_restart, key, server, fleet.world.now)
        fleet.world.seen["written_behind"] += 1
        fleet.history.append(
            Operation(key, "set", *_within_a_lease(fleet), value, kind=kind_of(value))
        )

    return _repeat(fleet, 0.2, write)


def _within_a_lease(fleet):
    return fleet.world.now, fleet.world.now + 1.01 * fleet.fabric.tuning.lease_s


@fault
def keys_expire(fleet):
    fleet.ttl_share = 0.9
    return lambda: setattr(fleet, "ttl_share", 0.1)


@fault
def agent_killed(fleet):
    switch = _caching_switch(fleet)
    switch.kill_agent()
    return switch.boot


@fault
def switch_rebooted(fleet):
    switch = _caching_switch(fleet)
    switch.power_off()
    fleet.world.seen["rebooted"] += 1
    return switch.boot


@fault
def client_leaf_replaced(fleet):
    edge = fleet.nodes["edge0"]
    edge.power_off()
    edge.map = None
    fleet.world.seen["replaced"] += 1
    return edge.boot


@fault
def spine_cut_from_servers(fleet):
    spine = fleet.world.random.choice(fleet.fabric.named("spine"))
    fleet.world.seen["cut"] += 1
    return _cut(fleet, [(spine, leaf) for leaf in fleet.fabric.named("storage_leaf")])


@fault
def link_cut(fleet):
    switch = fleet.world.random.choice(fleet.switches).name
    fleet.world.seen["cut"] += 1
    return _cut(
        fleet, [(switch, fleet.world.random.choice([*fleet.fabric.switches[switch].ports]))]
    )


@fault
def controller_minority_cut_off(fleet):
    fleet.world.seen["isolated"] += 1
    leaders = [c for c in fleet.controllers if c.replica and c.replica.election.leading]
    return _isolate(fleet, (leaders or fleet.controllers)[:1])


@fault
def controller_majority_cut_off(fleet):
    fleet.world.seen["isolated"] += 1
    return _isolate(fleet, fleet.world.random.sample(fleet.controllers, 2))


@fault
def controllers_killed(fleet):
    victims = fleet.world.random.sample(fleet.controllers, fleet.world.random.randint(1, 3))
    for victim in victims:
        victim.kill()
    fleet.world.seen["controller_killed"] += 1
    return lambda: [victim.start() for victim in victims]


@fault
def spine_drained(fleet):
    spine = fleet.world.random.choice(fleet.fabric.named("spine"))
    fleet.world.seen["drained"] += 1
    for controller in fleet.controllers:
        controller.submit(Drain(spine))
    return lambda: [controller.submit(Undrain(spine)) for controller in fleet.controllers]


@fault
def version_wrap(fleet):
    def age():
        _, server = _hot_key(fleet)
        for line in server.shim.coherence.lines.values() if server.shim else ():
            for copy in line.copies:
                if not copy.in_flight and copy.version < MAX_VERSION // 2:
                    copy.version = MAX_VERSION - fleet.world.random.randrange(2, 8)
                    fleet.world.seen["versions_aged"] += 1

    return _repeat(fleet, 0.3, age)


@fault
def timestamp_wrap(fleet):
    switch = fleet.world.random.choice(fleet.switches)
    switch.power_off()
    switch.boot(wrap_in_s=fleet.world.random.uniform(0.5, 2.0))
    return lambda: None


def _apply(fleet, servers):
    for controller in fleet.controllers:
        controller.submit(Apply(replace(fleet.fabric, servers=servers)))


@fault
def servers_change(fleet):
    """Servers are removed, added again and given other weights, also while keys are moving."""
    random, servers = fleet.world.random, fleet.fabric.servers

    def change():
        kept = random.sample(sorted(servers), random.randint(1, len(servers)))
        _apply(fleet, {n: replace(servers[n], weight=random.choice((1, 3))) for n in kept})

    return _repeat(fleet, 1.5, change)


def _during_moves(fleet, strike):
    """Calls `strike` as each move begins, and again while it lasts. It returns its undoing."""
    world, strikes_left = fleet.world, [6]

    def turn(move, undo):
        undo()
        if move in fleet.map.moves and strikes_left[0]:
            strikes_left[0] -= 1
            world.after(world.random.uniform(0, 0.4), turn, move, strike(move))

    fleet.on_move.append(lambda move: world.after(0, turn, move, lambda: None))
    return servers_change(fleet)


def _kill_soon(fleet, name, role):
    """After any one of its next sends, calls or store commands."""
    server = fleet.nodes[name]
    server.steps_left = fleet.world.random.randrange(fleet.world.random.choice((6, 40)))

    def end():
        fleet.world.seen[role, "killed"] += not server.running
        server.steps_left = NEVER
        server.start()

    return end


@fault
def source_killed_in_a_move(fleet):
    return _during_moves(fleet, lambda move: _kill_soon(fleet, move.source, "source"))


@fault
def target_killed_in_a_move(fleet):
    return _during_moves(fleet, lambda move: _kill_soon(fleet, move.target, "target"))


@fault
def controllers_killed_in_a_move(fleet):
    return _during_moves(fleet, lambda _: controllers_killed(fleet))


@fault
def store_restarted_in_a_move(fleet):
    return _during_moves(fleet, lambda move: _restart_store(_either_side(fleet, move)))


def _roll_back(server):
    """It comes back with what it had at its last save, or at some time since."""
    end = _restart_store(server)
    server.store.roll_back(server.world.random.choice(server.store.pasts))
    server.world.seen["rolled_back"] += 1
    return end


def _either_side(fleet, move):
    return fleet.nodes[fleet.world.random.choice((move.source, move.target))]


def _lose_the_past(fleet, server):
    """Soon it is back. Now and then its whole host has gone down, or it had saved a while ago."""
    world = fleet.world
    world.after(world.random.choice((0, 0.1)) * world.random.random(), _roll_back(server))
    if world.random.random() < 0.2:
        server.kill()
        server.start()
    store = world.random.choice(fleet.servers).store
    keep = world.random.choice((store.save, lambda: store.pasts.append(store.now())))
    world.after(world.random.uniform(0, 0.5), keep)


@fault
def store_rolls_back(fleet):
    """Also straight after a move, when the source gets keys back and the target may lose them."""
    world, strikes_left = fleet.world, [2]

    def await_end(move):
        if move in fleet.map.moves:
            world.after(0.1, await_end, move)
        elif strikes_left[0]:
            strikes_left[0] -= 1
            _lose_the_past(fleet, _either_side(fleet, move))

    fleet.on_move.append(lambda move: world.after(0, await_end, move))
    _lose_the_past(fleet, world.random.choice(fleet.servers))
    return servers_change(fleet)


@fault
def store_rolls_back_in_a_move(fleet):
    world, strikes_left = fleet.world, [3]

    def strike(move):
        if move in fleet.map.moves and strikes_left[0]:
            strikes_left[0] -= 1
            server = _either_side(fleet, move)
            world.seen["source" if server.name == move.source else "target", "rolled_back"] += 1
            _lose_the_past(fleet, server)
            world.after(world.random.uniform(0, 1.5), strike, move)

    fleet.on_move.append(lambda move: world.after(world.random.uniform(0, 2), strike, move))
    return servers_change(fleet)


@fault
def tokens_return_to_a_store_that_goes_back(fleet):
    """To a snapshot with keys that it had long ago, just as a move to it begins."""
    world, strikes_left = fleet.world, [2]

    def strike(move):
        server = fleet.nodes[move.target]
        if strikes_left[0] and not move.undoes:
            strikes_left[0] -= 1
            end = _roll_back(server)
            for key in (*fleet.keys, *fleet.cold_keys[::3]):
                if move.first <= token_of(fleet.id_of(key)) <= move.last:
                    server.store.data[key] = b"ancient", NEVER
            world.seen["returned"] += 1
            end()

    fleet.on_move.append(strike)
    return servers_change(fleet)


@fault
def store_fills_up(fleet):
    store = fleet.world.random.choice(fleet.servers).store
    store.refusal = OOM
    return lambda: setattr(store, "refusal", None)


@fault
def target_fills_up_in_a_move(fleet):
    """It stays full until the operator has given it up, and so had the move taken back."""
    world, servers, strikes_left = fleet.world, fleet.fabric.servers, [1]

    def fill(move):
        if strikes_left[0] and move in fleet.map.moves:
            strikes_left[0] -= 1
            fleet.nodes[move.target].store.refusal = OOM
            rest = {name: server for name, server in servers.items() if name != move.target}
            world.after(world.random.uniform(0, 1), _apply, fleet, rest)
            world.after(4.5, setattr, fleet.nodes[move.target].store, "refusal", None)

    fleet.on_move.append(lambda move: world.after(world.random.uniform(0, 1), fill, move))
    return servers_change(fleet)


@fault
def store_goes_slow(fleet):
    """For longer than a call between shims may take, again and again."""

    def pause():
        store = fleet.world.random.choice(fleet.servers).store
        store.paused_until = fleet.world.now + fleet.world.random.choice((0.02, 0.1, 0.4))
        fleet.world.seen["paused"] += 1

    endings = servers_change(fleet), _repeat(fleet, 0.3, pause)
    return lambda: [end() for end in endings]


@fault
def store_is_demoted(fleet):
    """It refuses writes, until its name leads to a replica that may lag."""
    server = fleet.world.random.choice(fleet.servers)
    server.store.pasts.append(server.store.now())
    server.store.refusal, stop_changing = READONLY, servers_change(fleet)

    def end():
        stop_changing()
        server.store.refusal = None
        _roll_back(server)()

    return end


@fault
def one_side_hears_late_of_a_move(fleet):
    """Or the client leaf does, whose requests then reach the source."""
    late = fleet.world.random.choice([*fleet.fabric.servers, "edge0", "edge0"])
    fleet.deaf_to_moves.add(late)
    stop_changing = servers_change(fleet)
    return lambda: [stop_changing(), fleet.deaf_to_moves.discard(late)]


@fault
def values_outgrow_the_switches(fleet):
    return _for_now(fleet, least_size=views.MAX_VALUE_BYTES + 1)


@fault
def parts_straggle(fleet):
    """There is time for a whole write between the parts of one read."""
    return _for_now(fleet, straggle_share=0.6)


@fault
def values_change_shape(fleet):
    return _for_now(fleet, resize_share=0.4, retype_share=0.2)


def _for_now(fleet, **settings):
    before = {name: getattr(fleet, name) for name in settings}
    vars(fleet).update(settings)
    return lambda: vars(fleet).update(before)
