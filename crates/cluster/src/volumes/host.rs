//! The committer's part in keeping within the host's space: it cleans when the host is full, and moves other data
//! only when the host has set room aside for it.

use super::cleaner::{Amount, clean};
use super::committer::Committer;
use crate::api::Result;
use crate::protocol::parity::{Claimant, Goal, HostRoom, Message, SpaceReport};

async fn claim(committer: &mut Committer, blocks: u64) -> HostRoom {
    let (room, _) = committer.parity.ask(|reply| Message::Reserve(Claimant::Cleaner, blocks, reply)).await;
    committer.has_host_claim = blocks > 0 && !room.is_short;
    room
}

/// Says whether the host has room for a step of background work. If not, the committer is woken when it has.
pub(super) async fn claim_step(committer: &mut Committer) -> bool {
    let blocks = committer.limits.get().batch;
    !claim(committer, blocks).await.is_short
}

pub(super) async fn release(committer: &mut Committer) {
    if committer.has_host_claim {
        claim(committer, 0).await;
    }
}

/// If the host is short of space, empties the segments that waste the most of it. Says whether that has won any.
pub(super) async fn relieve(committer: &mut Committer) -> Result<bool> {
    if !committer.space_report().await.host.is_short {
        return Ok(false);
    }
    let before = claim(committer, 0).await;
    let report = committer.space_report().await;
    // The blocks are moved into the reserve, and only then is their old space freed.
    let reserved = before.floor.saturating_add_signed(before.spare);
    let free = report.free.min(reserved);
    let within_reserve = SpaceReport { free, free_at_most: free, ..report };
    if !before.is_short || !clean(committer, Goal::Host, Amount::Freed(u64::MAX), &within_reserve).await? {
        return Ok(false);
    }
    committer.commit().await?;
    committer.space_report().await;
    Ok(claim(committer, 0).await.spare > before.spare)
}
