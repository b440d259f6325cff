//! Moves messages over a socket with few system calls and few copies. The server and the client share it.

mod encrypted;
mod inbox;
mod outbox;
mod socket;

pub use inbox::Inbox;
pub use outbox::Outbox;
pub use socket::Socket;
