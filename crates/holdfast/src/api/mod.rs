//! The library's interface. None of the engine's types show through it, so they stay free to change.

mod error;
mod pool;
mod volume;

pub use error::{Error, Result};
pub use pool::Pool;
pub use volume::{Batch, Volume};
