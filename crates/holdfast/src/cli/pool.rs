//! `holdfast pool`.

use holdfast_cluster::{Change, Error, Health, Refusal, Status};
use holdfast_text::{format_size, parse_layout};

use super::terminal::count;
use super::volume::apply;
use super::work::{Wait, settle};
use super::{Globals, status};
use crate::admin::Link;
use crate::failure::{Failure, Result};
use crate::host::Host;

/// Change the pool as a whole
#[derive(clap::Subcommand)]
pub enum Command {
    /// Change the layout while serving, and write it back to the topology
    #[command(after_help = "Examples:
  holdfast pool convert raid6 --wait
  holdfast pool convert mirror --copies 3")]
    Convert {
        /// linear, mirror, raid4, raid5 or raid6
        layout: String,
        /// For a mirror: 2 (the default) to 4
        #[arg(long, value_name = "N")]
        copies: Option<u64>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Give up for good the data that cannot be read, so that nothing waits for it any more
    #[command(after_help = "Examples:
  holdfast pool give-up         List what would be lost, and ask
  holdfast pool give-up --yes

The pool never does this by itself: unreadable data is kept and tried again for as long as it takes.
This command lets the repairs under way finish, tries everything once more, and lists what is left.
Afterwards those ranges read as errors until they are overwritten, even if their disks recover.")]
    GiveUp,
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Convert { layout, copies, wait } => {
            let layout = parse_layout(&layout, copies).map_err(Failure::Usage)?;
            let (begun, done) =
                (format!("Converting the pool to {layout}."), format!("Converted the pool to {layout}."));
            wait.run(globals, Change::Convert { layout }, &begun, &done)
        }
        Command::GiveUp => globals.operate(|host, link| give_up(globals, host, link)),
    }
}

fn give_up(globals: &Globals, host: &Host, link: &mut Link) -> Result<()> {
    status_when_settled(host, link)?;
    // Agreeing to no loss completes the list, and frees only what deleted volumes have left behind.
    let is_costly = match apply(link, Change::GiveUp { most_bytes: 0 }) {
        Err(Failure::Engine(Error::Refused { reason: Refusal::Conflict, .. })) => true,
        other => other.map(|_| false)?,
    };
    if is_costly {
        let before = link.status()?;
        status::say_lost(&before.lost)?;
        globals.confirm(&cost(&before))?;
        apply(link, Change::GiveUp { most_bytes: lost_bytes(&before) })?;
    }
    let after = status_when_settled(host, link)?;
    match lost_bytes(&after) {
        0 => say!("Every volume and snapshot can be read, so no data was given up.")?,
        bytes => say!("Gave up {}. Overwrite it from a backup.", format_size(bytes))?,
    }
    status::say_summary(&after)
}

/// Work that cannot finish is what this command is for, and so no failure.
fn status_when_settled(host: &Host, link: &mut Link) -> Result<Status> {
    let (settled, status) = (settle(host, link), link.status()?);
    match settled {
        Err(Failure::Engine(Error::Unavailable(_))) if status.health != Health::Failed => Ok(status),
        settled => settled.map(|()| status),
    }
}

fn lost_bytes(status: &Status) -> u64 {
    status.lost.iter().map(|range| range.length).sum()
}

fn cost(status: &Status) -> String {
    let more = if status.lost_is_partial { ", and more that is not listed," } else { "" };
    let disks: Vec<String> = status.waiting.iter().map(|it| format!("disk `{}` at {}", it.disk, it.path)).collect();
    let hope = if disks.is_empty() { "a disk".to_owned() } else { disks.join(" or ") };
    format!(
        "this destroys {} in {}{more} for good, although it might read again if {hope} recovers",
        format_size(lost_bytes(status)),
        count(status.lost.len(), "range")
    )
}
