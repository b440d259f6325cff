//! The messages of every actor, and the values in them. It is all that one actor knows of another.
//!
//! Beside its messages, an actor on the path of a read has a trait `Shortcut`: calls that may be made on its own thread
//! in place of its next message. Each either does its whole job without waiting or does nothing.

mod attachment;
mod breakpoints;
pub mod cache;
mod client;
pub mod coordinator;
mod directory;
pub mod disk;
mod env;
mod line;
mod notice;
mod pace;
pub mod parity;
pub mod volumes;

pub(crate) use attachment::{Attached, Attachment, Gauge};
pub(crate) use breakpoints::{Breakpoints, Step};
pub(crate) use client::{Answer, Command, Io, RequestId, Responder, Write};
pub(crate) use directory::{Directory, Listing};
pub(crate) use env::{Env, LEAST_DIRTY_BLOCKS};
pub(crate) use holdfast_pool::model::Severity;
pub(crate) use line::{Commands, Line, line};
pub(crate) use notice::Notice;
pub(crate) use pace::{Pace, Quiet};
