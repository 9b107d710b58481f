"""`distcache targets`"""

from __future__ import annotations

import argparse

from distcache_cli.commands import add_fabric_options, fabric_of
from distcache_cli.fleet import monitored
from distcache_cli.output import print_json
from distcache_core.fabric import Endpoint


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The output is a file for Prometheus's file_sd_configs."
    add_fabric_options(parser)
    parser.add_argument("--json", action="store_true", help="the output is JSON in any case")


def run(args: argparse.Namespace) -> None:
    fabric = fabric_of(args)
    proxies = {
        name: ("proxy", Endpoint(client.host, client.proxy.metrics_port))
        for name, client in fabric.clients.items()
        if client.proxy and client.host
    }
    print_json(
        [
            {
                "targets": [str(endpoint)],
                "labels": {"fabric": fabric.name, "daemon": daemon, "instance": name},
            }
            for name, (daemon, endpoint) in (monitored(fabric) | proxies).items()
        ]
    )
