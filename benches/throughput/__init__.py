"""What scripts/throughput runs."""
