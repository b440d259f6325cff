//! Rewrites, in the background, the pages of the map that are stored in format 1.
//!
//! A child whose layers are not known has such a page beneath it, so the tree itself records what is left to do, and a
//! crash loses one step at most. A page that cannot be read stays as it is, and is tried again when one has returned.

use std::collections::BTreeSet;

use holdfast_format::{BLOCK_BYTES, Key, Page};

use super::committer::Committer;
use super::merge::{Edit, merge};
use super::scan::Place;
use super::{VolumeState, Volumes, host};
use crate::api::{Result, Work};
use crate::protocol::Severity;

const STEP_LEAVES: u64 = 1024;

/// How far the pass under way has got.
#[derive(Default)]
pub(super) struct Migrating {
    next: Key,
    /// A page may have become readable behind it, so another pass follows.
    pub is_retry_due: bool,
}

impl VolumeState {
    pub(super) fn is_migrated(&self) -> bool {
        self.tree.top.as_ref().is_none_or(|top| !top.layers.is_all())
    }

    pub(super) fn migration(&self) -> Option<Work> {
        let (pages, rewritten) = (self.tree.migration.pages.max(1), self.tree.migration.rewritten);
        let (done_bytes, total_bytes) = (rewritten.min(pages - 1) * BLOCK_BYTES, pages * BLOCK_BYTES);
        (!self.is_migrated()).then(|| Work { kind: "migrate".to_owned(), done_bytes, total_bytes })
    }
}

impl Migrating {
    pub fn is_due(&self, volumes: &Volumes) -> bool {
        !volumes.state().is_migrated() && (self.next < Key::MAX || self.is_retry_due)
    }

    /// Says whether the host had room for it.
    pub async fn step(&mut self, committer: &mut Committer) -> Result<bool> {
        if !host::claim_step(committer).await {
            return Ok(false);
        }
        if self.next == Key::MAX {
            *self = Self::default();
        }
        let most = STEP_LEAVES.min(committer.limits.get().batch / 2).max(1);
        committer.make_room(most, 0).await?;
        let edits;
        (edits, self.next) = next_leaves(committer, self.next, most as usize).await;
        if merge(committer, &edits, &BTreeSet::new()).await?.skipped_edits() < edits.len() {
            committer.commit().await?;
        }
        if committer.state().is_migrated() {
            committer.env.event(Severity::Info, "the block map has been migrated to format 2".to_owned());
        }
        Ok(true)
    }
}

/// Edits that rewrite the first leaves of format 1 from a key on, and the key to go on from.
async fn next_leaves(volumes: &Volumes, from: Key, most: usize) -> (Vec<Edit>, Key) {
    let (mut edits, mut places) = (Vec::new(), Vec::from_iter(volumes.state().root()));
    while let Some(place) = places.pop() {
        let branch = match volumes.pages(std::slice::from_ref(&place)).await.remove(0) {
            Ok(Page::Branch(branch)) => branch,
            Ok(Page::Leaf(_)) => return (vec![(place.keys.start, None)], Key::MAX),
            Err(_) => continue,
        };
        let due = (0..branch.children.len()).filter(|&index| branch.children[index].layers.is_all());
        let due: Vec<Place> = due.map(|index| place.child(&branch, index)).filter(|it| it.keys.end > from).collect();
        if branch.level > 1 {
            places.extend(due.into_iter().rev());
            continue;
        }
        for leaf in due {
            if edits.len() == most {
                return (edits, leaf.keys.start);
            }
            edits.push((leaf.keys.start, None));
        }
    }
    (edits, Key::MAX)
}
