//! The protocol's error numbers.

/// Why a server failed a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[repr(u32)]
pub enum Errno {
    #[error("the operation is not permitted")]
    Permission = 1,
    #[error("input/output error")]
    Io = 5,
    #[error("the server is out of memory")]
    NoMemory = 12,
    #[error("the request is invalid")]
    Invalid = 22,
    #[error("no space is left")]
    NoSpace = 28,
    #[error("the request is too large")]
    Overflow = 75,
    #[error("the operation is not supported")]
    Unsupported = 95,
    #[error("the server is shutting down")]
    Shutdown = 108,
}

impl Errno {
    /// The protocol asks that an unknown number be taken as an invalid request.
    pub(crate) fn from_wire(number: u32) -> Self {
        use Errno::*;
        let known = [Permission, Io, NoMemory, NoSpace, Overflow, Unsupported, Shutdown];
        known.into_iter().find(|errno| *errno as u32 == number).unwrap_or(Invalid)
    }
}
