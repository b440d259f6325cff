//! Holdfast's statistics, metrics and status page.
