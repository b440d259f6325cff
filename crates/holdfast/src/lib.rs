//! A fault-tolerant storage cluster on one machine.
