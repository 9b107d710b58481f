"""The control calls that a shim answers: those of agents, of other shims and of the operator."""

from __future__ import annotations

from functools import partial
from time import monotonic

from distcache_core import peer_api, rpc, shim_api
from distcache_core.follower import MapFollower
from distcache_core.identity import Identity
from distcache_core.map_codec import decode_map
from distcache_shim.shell.server import ShimServer
from distcache_shim.shim import PEER_METHODS


def answer_calls(control: rpc.Server, server: ShimServer, follower: MapFollower) -> None:
    def inquire(inquiry: shim_api.Inquiry, caller: Identity) -> shim_api.Offer:
        with server.logic() as shim:
            now = monotonic()
            offer = shim.insertions.inquire(caller.name, inquiry, now)
            return shim.inspection.screen_offer(offer, now)

    def place(placement: shim_api.Placement, caller: Identity) -> shim_api.Taken:
        with server.logic() as shim:
            now = monotonic()
            allowed = shim.inspection.screen_placement(placement, now)
            return shim.insertions.place(caller.name, allowed, now)

    def audit(audit: shim_api.Audit, caller: Identity) -> shim_api.Holdings:
        with server.logic() as shim:
            return shim.insertions.audit(caller.name, audit, monotonic())

    def describe(asked: shim_api.Describe, _: Identity) -> shim_api.KeyStates:
        with server.logic() as shim:
            return shim.inspection.describe(asked, shim.map.fabric, monotonic())

    def keep_out(order: shim_api.KeepOut, _: Identity) -> rpc.Empty:
        with server.logic() as shim:
            shim.inspection.keep_out(order, monotonic())
        return rpc.Empty()

    def purge(order: shim_api.Purge, _: Identity) -> shim_api.Leftovers:
        with server.logic() as shim:
            shim.sweeper.search(order.everything, monotonic())
            return shim.sweeper.status(monotonic())

    def introduce(introduction: peer_api.Introduction, caller: Identity) -> rpc.Empty:
        follower.offer(decode_map(introduction.map), str(caller))
        return rpc.Empty()

    control.handle(shim_api.INQUIRE, inquire)
    control.handle(shim_api.PLACE, place)
    control.handle(shim_api.AUDIT, audit)
    control.handle(shim_api.DESCRIBE, describe)
    control.handle(shim_api.KEEP_OUT, keep_out)
    control.handle(shim_api.PURGE, purge)
    control.handle(shim_api.SHIM_STATUS, lambda _, __: server.status())
    control.handle(peer_api.INTRODUCE, introduce)
    follower.attach(control)
    for method in PEER_METHODS:
        control.handle(method, partial(server.answer_peer, method))
