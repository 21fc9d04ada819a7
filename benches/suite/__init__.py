"""The benchmarks that drive whole programs, and the plots of all. `scripts/bench` runs them."""
