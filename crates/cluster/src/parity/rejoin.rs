//! Takes back a disk that has returned, and keeps members' labels whole.

use holdfast_format::{ColumnState, Label, MemberId, SegmentId};

use super::Parity;
use crate::disk::{DiskError, Link};
use crate::keeper::Notice;
use crate::open::{Copies, Found, probe};

impl Parity {
    pub(super) async fn rejoin(&self, link: Link) {
        if let Err(why) = self.try_rejoin(&link).await {
            link.eject(why);
        }
    }

    async fn try_rejoin(&self, link: &Link) -> Result<(), String> {
        let (pool, known) = {
            let state = self.state();
            (state.pool, state.seats.iter().map(|seat| seat.label).collect::<Vec<_>>())
        };
        let copies = match probe(link, &known).await {
            Found::Member(copies) if copies.label.pool == pool => copies,
            other => return Err(other.to_string()),
        };
        let id = copies.label.member;
        let is_running = {
            let state = self.state();
            let claim = self.env.memory().claim;
            if copies.newest().zip(claim).is_some_and(|(root, (_, ours))| root.stamp.supersedes(&ours)) {
                self.env.notify(Notice::Usurped);
                return Err("another process has opened it".to_owned());
            }
            match state.seat(id) {
                // The root that drops it may never be written, and a recovery would then need it.
                None if state.departing.iter().any(|seat| seat.id() == id) => return Ok(()),
                None => return Err("it is no longer a member".to_owned()),
                Some(seat) if seat.link.as_ref() == Some(link) => return Ok(()),
                Some(seat) if seat.is_online() => return Err(format!("it is a copy of `{}`", seat.member.name)),
                Some(seat) if link.size_bytes < seat.label.size_bytes() => return Err("it has shrunk".to_owned()),
                Some(_) if copies.newest().is_some_and(|root| !state.root.covers(id, root)) => {
                    return Err("it was written apart from this pool; restart with `up --prefer DISK`".to_owned());
                }
                Some(_) => state.halted.is_none(),
            }
        };
        // This also shows that the disk takes writes, before a client has to wait to find out.
        if is_running {
            self.stamp(link, &copies).await.map_err(|_| "it fails writes".to_owned())?;
        }

        let state = &mut *self.state();
        let Some(seat) = state.seat_mut(id).filter(|seat| !seat.is_online()) else {
            return Err("it is not needed".to_owned());
        };
        let went_back = copies.newest().is_some_and(|root| root.commit < seat.member.synced_commit);
        (seat.link, seat.first_copy) = (Some(link.clone()), copies.first_to_write());
        let missed_scrub = std::mem::take(&mut seat.missed_scrub);
        link.enlist();
        if let Some(bay) = self.shelf.bay(link.bay) {
            seat.path = bay.spec.location.clone();
            seat.strikes.0 = if bay.keeps_lapsing() { super::faults::STRIKES } else { seat.strikes.0 };
        }
        let how = if went_back { "with older contents, and is rebuilt whole" } else { "and catches up" };
        self.env.event(format!("{} is back {how}", seat.title()));
        if went_back {
            // Until a manifest has the marks below, this flag in the root stands for them.
            seat.member.distrusted = true;
            let all: Vec<SegmentId> = state.segments.keys().copied().collect();
            all.into_iter().for_each(|segment| state.mark(segment, id, ColumnState::Stale));
        }
        if missed_scrub || copies.newest().is_none() {
            state.start_scrub();
        }
        state.judge(id);
        state.seal_all();
        state.upsets += 1;
        state.stuck.clear();
        state.setbacks.clear();
        state.doubted.retain(|segment, _| state.segments.get(segment).is_some_and(|it| it.column_of(id).is_none()));
        state.request_commit();
        self.wake_background();
        Ok(())
    }

    /// Puts this process's owner stamp on a member, and restores its labels.
    pub async fn stamp(&self, link: &Link, copies: &Copies) -> Result<(), DiskError> {
        let (pool, stamp) = (copies.label.pool, self.state().root.stamp);
        link.write_durably(Label::STAMP_OFFSET, stamp.encode(pool)).await?;
        // The last label first: while the first is whole, it says where the last one is.
        for copy in (0..2).rev().filter(|&copy| !copies.whole_labels[copy]) {
            link.write_durably(copies.label.label_offsets()[copy], copies.label.encode()).await?;
        }
        Ok(())
    }

    /// Checks every member's labels and roots. The commit that follows writes the roots again.
    pub(super) async fn scrub_labels(&self) {
        let members: Vec<(MemberId, Label, Link)> =
            self.state().seats.iter().filter_map(|seat| Some((seat.id(), seat.label, seat.link.clone()?))).collect();
        for (id, label, link) in members {
            let copies = Copies::read(&link, label).await;
            let flaws = copies.flaws();
            if self.stamp(&link, &copies).await.is_ok() {
                let mut state = self.state();
                state.seat_mut(id).into_iter().for_each(|seat| seat.first_copy = copies.first_to_write());
                state.count(id, |errors| {
                    (errors.checksum, errors.repairs) = (errors.checksum + flaws, errors.repairs + flaws)
                });
            }
        }
    }
}
