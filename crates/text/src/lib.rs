//! Files, sizes, durations and names as people write them, for topologies, scenarios and the command line.
//!
//! Every parser returns its complaint as a sentence that names the value and the fix. The caller adds where it stood.

mod duration;
mod file;
mod layout;
mod size;
mod suggest;

pub use duration::{TimeSpan, format_duration, parse_duration};
pub use file::{FileError, MAX_FILE_BYTES, TextFile, line_of};
pub use layout::parse_layout;
pub use size::{Size, exact_size, format_size, parse_size};
pub use suggest::{nearest, quoted, unknown};
