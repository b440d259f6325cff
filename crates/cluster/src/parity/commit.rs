//! The parity manager's half of a checkpoint: manifest, sync, root.
//!
//! A crash before the root leaves the previous checkpoint, whose space has not been touched. A disk that fails
//! before the sync has ended gets its columns marked stale, and the manifest is written again to say so.

use std::collections::BTreeSet;

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{Column, ColumnState, Lsn, Manifest, MemberId, Role, encode};

use super::{Limits, Parity, Seat, State, StoredBlob};
use crate::disk::Link;
use crate::keeper::Notice;
use crate::planted::planted;
use crate::{Error, Result};

/// A commit that disks upset this often in a row is given up.
const ATTEMPTS: usize = 8;
const DEPARTED_TERMS_KEPT: usize = 128;

pub(crate) struct Commit {
    /// The volume manager's encoded state.
    pub map: Bytes,
    pub lsn: Lsn,
    pub change_token: u64,
    pub used_blocks: u64,
    pub promised_blocks: u64,
    /// The cluster is stopping, and no log record will follow.
    pub is_last: bool,
}

impl Parity {
    pub(super) async fn commit(&self, commit: Commit) -> Result<Limits> {
        let result = self.try_commit(commit).await.map_err(|why| self.state().halt(why));
        self.wake_background();
        result.map(|()| self.state().limits())
    }

    async fn try_commit(&self, commit: Commit) -> Result<()> {
        let successor = {
            let mut state = self.state();
            state.check_running()?;
            (state.used_blocks, state.promised_blocks) = (commit.used_blocks, commit.promised_blocks);
            let successor = state.conclude_replacement();
            state.drop_departed();
            successor
        };
        let manifest = self.write_manifest(&commit.map).await?;
        self.env.trip(2).await;
        {
            let state = &mut *self.state();
            let carriers: BTreeSet<_> = manifest.blocks.iter().map(|address| address.segment()).collect();
            state.root.carriers = carriers.iter().map(|id| state.segments[id].clone()).collect();
            state.root.manifest = Some(manifest.blob);
            (state.root.lsn, state.root.change_token) = (commit.lsn, commit.change_token);
            state.root.commit += 1;
            state.root.log_id = state.log.id_after(commit.lsn, state.root.log_id, || self.env.nonce());
            if commit.is_last && state.log.close(commit.lsn) {
                state.root.log_id = 0;
            }
            state.seats.iter_mut().for_each(|seat| seat.member.distrusted = false);
        }
        self.publish(successor).await?;

        let mut state = self.state();
        state.log.checkpointed(commit.lsn);
        state.written.clear();
        state.seats.iter_mut().for_each(|seat| seat.syncing.clear());
        state.release_departed();
        self.env.stats().checkpoints += 1;
        Ok(())
    }

    /// Writes the manifest, and syncs it together with everything that it refers to.
    async fn write_manifest(&self, map: &Bytes) -> Result<StoredBlob> {
        for _ in 0..ATTEMPTS {
            let (manifest, upsets) = {
                let mut state = self.state();
                (encode(&state.manifest(map.clone())), state.upsets)
            };
            let stored = self.write_blob(manifest.into()).await?;
            // The root, not a count, keeps the manifest's blocks alive: each checkpoint writes a new one.
            self.state().release(&stored.blocks);
            self.state().manifest_blocks = stored.blocks.len() as u64;
            self.env.trip(1).await;
            self.sync().await;
            let state = self.state();
            state.check_running()?;
            state.check_quorum()?;
            if state.upsets == upsets {
                return Ok(stored);
            }
        }
        Err(Error::Unavailable("the disks keep failing during checkpoints".to_owned()))
    }

    async fn sync(&self) {
        let mut flushes = Vec::new();
        for seat in self.state().seats.iter_mut().filter(|seat| !seat.unsynced.is_empty()) {
            seat.syncing.append(&mut seat.unsynced);
            let link = seat.link.as_ref().filter(|_| !planted("no-sync-before-root"));
            flushes.extend(link.map(|link| self.io(seat.member.id, link, Op::Flush)));
        }
        for flush in flushes {
            // A failure has marked the disk's columns stale, or halted the pool.
            let _ = flush.await;
        }
    }
}

impl State {
    fn manifest(&mut self, map: Bytes) -> Manifest {
        self.commit_due = false;
        let spent: Vec<_> = self.segments.values().filter(|it| self.is_spent(it)).map(|it| it.id).collect();
        self.dying.extend(spent);
        self.dying_slabs.append(&mut self.vacated);
        let (dying, kept): (Vec<_>, Vec<_>) = self.segments.values().partition(|it| self.dying.contains(&it.id));
        let leaving =
            dying.iter().flat_map(|segment| segment.columns.iter().chain(&segment.shadow)).chain(&self.dying_slabs);
        let is_due = |column: &&Column| {
            column.has_failed()
                && self.seat(column.member).is_some_and(|it| it.retired.len() as u32 <= it.retirement_allowance())
        };
        let failed = leaving.filter(is_due).map(|column| (column.member, column.slab));
        let retired = self.seats.iter().flat_map(|seat| seat.retired.iter().map(|&slab| (seat.id(), slab)));
        Manifest {
            retired: retired.chain(failed).collect(),
            segments: kept.into_iter().cloned().collect(),
            stripes: self.stripes,
            scrub: self.scrub,
            map,
        }
    }

    /// What is to become of the replacement under way, if its time has come: `true` to finish, `false` to give up.
    pub(super) fn replacement_verdict(&self) -> Option<bool> {
        let (source, target) = self.replacement()?;
        let is_gone = |seat: &Seat| {
            seat.member.failed || (!seat.is_online() && seat.absent_since.elapsed() >= self.env.options.io_timeout)
        };
        if is_gone(target) {
            return Some(false);
        }
        let mut on_source = self.occupied().filter(|segment| segment.column_of(source.id()).is_some());
        let is_copied = |segment: &holdfast_format::Segment| {
            segment.shadow.is_some_and(|shadow| shadow.state == ColumnState::Good)
                || (self.stuck.contains(&segment.id) && !target.has_room())
        };
        (target.is_online() && self.mending.is_empty() && (is_gone(source) || on_source.all(is_copied))).then_some(true)
    }

    /// Ends a replacement whose time has come. Yields the target if it has taken its source's place.
    fn conclude_replacement(&mut self) -> Option<(MemberId, Link)> {
        let finish = self.replacement_verdict()?;
        let (source, target) = self.replacement()?;
        let (source, name, link, target) = (source.id(), target.member.name.clone(), target.link.clone(), target.id());
        for segment in self.segments.values_mut() {
            let Some(shadow) = segment.shadow.take() else { continue };
            self.vacated.push(match segment.column_of(source) {
                Some(index) if finish && shadow.state == ColumnState::Good => {
                    std::mem::replace(&mut segment.columns[index], shadow)
                }
                _ => shadow,
            });
        }
        self.seal_all();
        self.seat_mut(target)?.member.role = if finish { Role::Data } else { Role::Leaving };
        if !finish {
            let why =
                format!("the replacement of disk `{name}` was given up because the new disk failed; the old one stays");
            self.env.event(why.clone());
            self.abandoned = Some(why);
            return None;
        }
        self.seat_mut(source)?.member.role = Role::Leaving;
        Some((target, link?))
    }

    /// The members that are leaving and hold nothing that is needed.
    pub(super) fn departed(&self) -> impl Iterator<Item = MemberId> {
        let leaving =
            self.seats.iter().filter(|seat| seat.member.role == Role::Leaving && !self.log.is_held_by(seat.id()));
        let holds = |id| self.segments.values().any(|it| !self.is_spent(it) && it.column_of(id).is_some());
        leaving.map(Seat::id).filter(move |&id| !holds(id))
    }

    /// Leaves them out of the next root.
    fn drop_departed(&mut self) {
        let departed: Vec<MemberId> = self.departed().collect();
        self.departing.extend(self.seats.extract_if(.., |seat| departed.contains(&seat.id())));
        for seat in &self.departing {
            // A read that is under way there tries again.
            self.env.disturbed_at.set(Some(tokio::time::Instant::now()));
            self.root.departed.extend(seat.member.terms);
            self.root.departed.drain(..self.root.departed.len().saturating_sub(DEPARTED_TERMS_KEPT));
        }
    }

    /// Lets go of the members that a durable root has dropped.
    fn release_departed(&mut self) {
        let mut paths = Vec::new();
        for seat in std::mem::take(&mut self.departing) {
            self.env.event(format!("disk `{}` at {} has left the pool", seat.member.name, seat.path));
            (if seat.is_online() { &mut paths } else { &mut self.guessed_paths }).push(seat.path);
        }
        if self.seats.iter().all(Seat::is_online) {
            paths.append(&mut self.guessed_paths);
        }
        for path in paths.into_iter().filter(|path| self.seats.iter().all(|seat| seat.path != *path)) {
            self.env.notify(Notice::Released(path));
        }
    }
}
