"""`python -m distcache_controller`: one replica of the controller."""

import sys

from prometheus_client import REGISTRY

from distcache_controller.metrics import Metrics
from distcache_controller.service import Service
from distcache_core.daemon import Daemon, run


def serve(daemon: Daemon) -> None:
    service = Service(daemon.fabric, daemon.credentials, daemon.state_dir, daemon.fail)
    service.start()
    try:
        REGISTRY.register(Metrics(service))
        daemon.health = service.health
        # Readiness does not wait for a leader: replicas may be started one after another.
        daemon.ready()
        service.tick()
        while daemon.running(service.rest_s()):
            service.tick()
    finally:
        service.stop()


if __name__ == "__main__":
    sys.exit(run("controller", serve, "One replica of a DistCache fabric's controller."))
