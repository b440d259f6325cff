//! Files, block devices and NBD exports.
