"""Metrics that are worked out when Prometheus asks, so that hot paths keep plain counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from prometheus_client.core import REGISTRY, CounterMetricFamily, Metric
from prometheus_client.registry import Collector


def export(produce: Callable[[], Iterable[Metric]]) -> None:
    class OnDemand(Collector):
        def collect(self) -> Iterable[Metric]:
            return produce()

    REGISTRY.register(OnDemand())


def labelled_counter(name: str, meaning: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for value, count in sorted(counts.items()):
        family.add_metric([value], count)
    return family
