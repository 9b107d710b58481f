"""The side-by-side benchmark. docs/performance.md gives its method and figures."""
