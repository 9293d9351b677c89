"""Benchmarks and the drill. `docs/performance.md` has their method and figures."""
