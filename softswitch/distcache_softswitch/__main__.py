"""Runs a TNA program as a software switch, driven over BF Runtime on localhost."""

import argparse
import gc
import logging
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from distcache_core.errors import Error
from distcache_core.sd_notify import Notifier
from distcache_softswitch.bfrt import Driver, Server
from distcache_softswitch.device import MAX_PIPES, build, open_device
from distcache_softswitch.policer_file import PolicerFile

log = logging.getLogger("distcache_softswitch")

_STOP_SIGNALS = {signal.SIGTERM, signal.SIGINT}
_PASS_S = 0.5


def _cable(text: str) -> tuple[int, str]:
    port, _, interface = text.partition("=")
    if not port.isdecimal() or not interface:
        raise argparse.ArgumentTypeError(f'"{text}" is not DEV_PORT=INTERFACE, such as 128=eth1')
    return int(port), interface


def _define(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.isidentifier() or not value:
        raise argparse.ArgumentTypeError(f'"{text}" is not NAME=VALUE')
    return name, value


def _tcp_port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f'"{text}" is not a TCP port')
    return int(text)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m distcache_softswitch", description=__doc__)
    add = parser.add_argument
    add("program", type=Path, metavar="PROGRAM.p4", help="its stem is its name in BF Runtime")
    add("--engine", choices=["user", "xdp"], default="user", help="default: user")
    add("--pipes", type=int, choices=range(1, MAX_PIPES + 1), default=2, help="default: 2")
    add(
        "--port",
        type=_cable,
        action="extend",
        nargs="+",
        default=[],
        metavar="DEV_PORT=INTERFACE",
        help="cables a port, which forwards once it is enabled in $PORT; may be repeated",
    )
    add("--bfrt-port", type=_tcp_port, default=50052, metavar="N", help="default: 50052")
    add(
        "--define",
        type=_define,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a preprocessor macro for the program; may be repeated",
    )
    add("--policers", type=Path, metavar="FILE", help="rate limits, read again as they change")
    args = parser.parse_args(argv)
    for what, given in zip(("port", "interface"), zip(*args.port, strict=True), strict=False):
        if twice := [item for item in given if given.count(item) > 1]:
            parser.error(f"--port names {what} {twice[0]} twice")
    return args


def _serve(args: argparse.Namespace) -> None:
    program = build(args.program, args.engine, dict(args.define))
    # Every thread from here on inherits the mask, so the signals reach only the wait below.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    notifier = Notifier()
    with open_device(program, args.engine, args.pipes) as device:
        policers = args.policers and PolicerFile(args.policers)
        if policers:
            policers.follow(device)
        for port, interface in args.port:
            device.port_attach(port, interface)
        with Server(Driver(device), args.bfrt_port) as server:
            log.info(
                "%s runs on %s; BF Runtime is at %s", program.name, args.engine, server.address
            )
            # A batch makes thousands of objects, which would set off collections of all others.
            gc.freeze()
            gc.set_threshold(20_000)
            notifier.ready()
            while signal.sigtimedwait(_STOP_SIGNALS, _PASS_S) is None:
                if policers:
                    policers.follow(device)
                if server.is_healthy(_PASS_S):
                    notifier.alive()
            notifier.stopping()


def main(argv: Sequence[str] | None = None) -> int:
    args = _parse(argv)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _serve(args)
    except KeyboardInterrupt:
        log.info("stopped while building %s", args.program)
    except (Error, OSError) as error:
        log.error("distcache_softswitch: %s", error)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
