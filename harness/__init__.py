"""Real processes on loopback, for the system tests, the benchmarks and the drill. Standard library only."""
