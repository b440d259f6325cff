//! Simulated disks, and faults for any device.
