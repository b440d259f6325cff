//! The whole product on real files and sockets, through its own NBD client.

#[path = "../support/mod.rs"]
mod support;

mod capacity;
mod harmed_members;
mod host;
mod kills;
mod member_server;
mod members;
mod released;
mod remote_members;
mod serving;
mod tls_members;
