"""What Prometheus can scrape."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    """Counters start from zero with each process. Gauges are set when they are scraped."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.captures = self._counter("captures", "Captures that have ended.", "state")
        self.chunks = self._counter("chunks", "Chunks from the destination.", "outcome")
        self.samples = self._counter("samples", "Samples written to recordings.")
        self.packets = self._counter("packets", "Packets of finished analyses.", "status")
        self.bits = self._counter("bits", "Payload bits of finished analyses.")
        self.bit_errors = self._counter("bit_errors", "Wrong bits of finished analyses.")
        self.queued = self._gauge("captures_queued", "Captures that wait for the radios.")
        self.running = self._gauge("captures_running", "Captures being recorded or analysed.")
        self.lag = self._gauge("analysis_lag_seconds", "Signal recorded and not yet analysed.")
        self.disk_free = self._gauge("disk_free_bytes", "Free space in the data folder.")
        self.connected = self._gauge("agent_connected", "1 while a role has an agent.", "role")
        self.transmitting = self._gauge("agent_transmitting", "1 while it transmits.", "role")
        self.duration = Histogram(
            "testbed_capture_seconds",
            "From a capture's start to its result.",
            buckets=(0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600, 3600),
            registry=self.registry,
        )
        for state in ("done", "failed", "cancelled"):
            self.captures.labels(state)

    def _counter(self, name: str, about: str, *labels: str) -> Counter:
        return Counter(f"testbed_{name}", about, labels, registry=self.registry)

    def _gauge(self, name: str, about: str, *labels: str) -> Gauge:
        return Gauge(f"testbed_{name}", about, labels, registry=self.registry)
