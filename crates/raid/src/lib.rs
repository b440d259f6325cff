//! Holdfast's geometry, placement and parity.
