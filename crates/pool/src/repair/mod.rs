//! Repair: what needs it, what is done next, and the one solver of rows.
//!
//! A column is replaced only by one in which every row was solved and proved by its checksums. Until then it keeps
//! every cell that it has.

mod backlog;
mod fixes;
mod row;
mod scheduler;
mod scrub;
mod window;

pub use backlog::{Backlog, Heal};
pub use fixes::{Fix, fixes};
pub use row::{Proof, solve_cell};
pub use scheduler::{Decision, Order, Scheduler};
pub use scrub::{Scrub, ScrubRound};
pub use window::{Window, WrongCell, band_blocks, fitting_summary};
