"""The throughput test that scripts/throughput runs."""
