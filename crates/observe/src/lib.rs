//! What a pool is doing: the `stats` report, Prometheus metrics and the status page.
//!
//! Everything is derived from a [`Sample`], taken only when somebody asks. Nothing here changes the pool.

mod http;
mod metrics;
mod report;
mod sample;
mod table;
mod text;
mod watch;

pub use http::Server;
pub use sample::Sample;
pub use table::table;
pub use watch::{StatsArgs, show_stats};
