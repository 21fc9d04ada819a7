"""The benchmarks that drive whole programs, and all the plots. `scripts/bench` runs them."""
