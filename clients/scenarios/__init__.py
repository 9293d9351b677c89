"""One list of scenarios, played by each client library against the real service."""
