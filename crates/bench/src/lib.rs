//! Holdfast's benchmarks and simulated experiments.
