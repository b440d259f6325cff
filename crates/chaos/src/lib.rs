//! Holdfast's fault scenarios, simulator, checker and fuzzer.
