//! The whole product on real files and sockets, through its own NBD client.

#[path = "../support/mod.rs"]
mod support;

mod capacity;
mod member_server;
mod members;
mod released;
mod remote_members;
mod serving;
