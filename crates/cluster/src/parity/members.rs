//! The operator's changes to members and layout. Each is checked first, and takes effect with the next commit.

use holdfast_format::{BLOCK_BYTES, Label, Layout, MemberId, Role, checksum};
use holdfast_raid::placement;

use super::space::Reach;
use super::{Parity, Seat, State};
use crate::disk::Link;
use crate::open::{Found, check_size, format_member, new_member, probe};
use crate::{Change, DiskSpec, Error, MAX_DISKS, Refusal, Result};

/// The root remembers where a new disk is, and has only so much room.
const MAX_LOCATION_BYTES: usize = 512;
const FORMER_PATHS: usize = 4;

#[derive(Clone)]
pub(crate) struct MemberChange {
    pub change: Change,
    /// The disk to add, or the replacement.
    pub link: Option<Link>,
    /// Blocks that volumes use or have reserved.
    pub promised_blocks: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Made,
    /// The data fits, but too few slabs are free to start moving it. Clean, and ask again.
    NeedsRoom {
        missing_blocks: u64,
    },
}

fn conflict(message: String) -> Error {
    Error::refused(Refusal::Conflict, message)
}

impl Parity {
    pub(super) async fn change(&self, MemberChange { change, link, promised_blocks }: MemberChange) -> Result<Verdict> {
        self.state().check_running()?;
        self.state().promised_blocks = promised_blocks;
        let verdict = match (change, link) {
            (Change::AddDisk { disk, overwrite }, Some(link)) => self.add(&disk, link, overwrite).await?,
            (Change::ReplaceDisk { disk, overwrite }, Some(link)) => self.replace(&disk, link, overwrite).await?,
            (Change::RemoveDisk { name }, _) => self.state().remove(&name)?,
            (Change::ClearDisk { name }, _) => {
                let mut state = self.state();
                self.shelf.at(&state.seats[state.named(&name)?].path).inspect(|bay| bay.forgive());
                state.clear(&name)?
            }
            (Change::Convert { layout }, _) => self.state().convert(layout)?,
            (Change::Scrub, _) => {
                self.scrub_labels().await;
                self.env.event("a scrub started".to_owned());
                self.state().start_scrub();
                Verdict::Made
            }
            (other, _) => unreachable!("{other:?} is no change of members"),
        };
        if verdict == Verdict::Made {
            let mut state = self.state();
            state.seal_all();
            state.abandoned = None;
            state.stuck.clear();
            state.setbacks.clear();
        }
        Ok(verdict)
    }

    async fn add(&self, disk: &DiskSpec, link: Link, overwrite: bool) -> Result<Verdict> {
        {
            let state = self.state();
            if state.seats.iter().any(|seat| seat.member.name == disk.name) {
                return Err(Error::Exists { kind: "disk".to_owned(), name: disk.name.clone() });
            }
            if state.seats.len() >= MAX_DISKS {
                return Err(Error::Invalid(format!("a pool has at most {MAX_DISKS} disks")));
            }
        }
        let label = self.vet(disk, &link, overwrite).await?;
        self.seat(disk, link, label, if disk.spare { Role::Spare } else { Role::Data }).await?;
        self.env.event(format!("disk `{}` was added", disk.name));
        Ok(Verdict::Made)
    }

    async fn replace(&self, disk: &DiskSpec, link: Link, overwrite: bool) -> Result<Verdict> {
        let label = self.vet(disk, &link, overwrite).await?;
        let (source, role) = {
            let state = self.state();
            let index = state.named(&disk.name)?;
            let source = &state.seats[index];
            if state.replacement().is_some() {
                return Err(conflict("another replacement is under way; wait for it to end".to_owned()));
            }
            if source.member.role == Role::Leaving || state.seats.len() >= MAX_DISKS + 4 {
                return Err(conflict(format!("disk `{}` or others are still being drained; wait for that", disk.name)));
            }
            if source.member.role == Role::Data {
                let (mut slabs, mut free) = (state.nominal_slabs(), state.free_slabs(Reach::Degraded));
                (slabs[index], free[index]) = (label.slabs(), label.slabs().saturating_sub(source.used_slabs()));
                if label.slabs() < source.usable_slabs()
                    && let needs @ Verdict::NeedsRoom { .. } = state.check_fit(state.layout, &slabs, &free)?
                {
                    return Ok(needs);
                }
            }
            let is_copied = source.member.role == Role::Data && source.is_writable();
            (source.id(), if is_copied { Role::Joining { source: source.id() } } else { source.member.role })
        };
        self.seat(disk, link, label, role).await?;
        if let [seats @ .., target] = &mut self.state().seats[..]
            && let Some(seat) = seats.iter_mut().find(|seat| seat.id() == source)
        {
            let earlier = seat.member.former_paths.iter().copied().take(FORMER_PATHS - 1);
            target.member.former_paths = [checksum(seat.path.as_bytes())].into_iter().chain(earlier).collect();
            seat.member.healing = false;
            seat.member.role = if matches!(role, Role::Joining { .. }) { Role::Data } else { Role::Leaving };
        }
        self.env.event(format!("replacing disk `{}` with {}", disk.name, disk.location));
        Ok(Verdict::Made)
    }

    /// Checks, without writing, that a disk may join. Yields its label.
    async fn vet(&self, disk: &DiskSpec, link: &Link, overwrite: bool) -> Result<Label> {
        crate::check_name("disk", &disk.name)?;
        if disk.location.len() > MAX_LOCATION_BYTES {
            return Err(Error::Invalid(format!("a disk's path has at most {MAX_LOCATION_BYTES} bytes")));
        }
        check_size(&self.env.options, disk, link.size_bytes)?;
        let found = probe(link, &[]).await;
        let state = self.state();
        let ours = match &found {
            Found::Member(copies) if copies.label.pool == state.pool => Some(copies),
            _ => None,
        };
        let member = ours.and_then(|copies| state.seat(copies.label.member));
        let member = member.or_else(|| state.seats.iter().find(|seat| seat.link.as_ref() == Some(link)));
        if let Some(seat) = member.filter(|seat| !overwrite || seat.member.name != disk.name || seat.is_online()) {
            return Err(conflict(format!("{} is already the pool's disk `{}`", disk.location, seat.member.name)));
        }
        let is_past = |root: &holdfast_format::Root| state.root.covers(MemberId::default(), root);
        let is_ours_to_reuse = ours.is_some_and(|copies| copies.newest().is_none_or(is_past));
        if !matches!(found, Found::Blank) && !is_ours_to_reuse && !overwrite {
            return Err(Error::refused(
                Refusal::Foreign,
                format!("{}: {found}; `--force` overwrites it", disk.location),
            ));
        }
        let member = std::iter::repeat_with(|| MemberId(self.env.nonce() as u32)).find(|&id| state.seat(id).is_none());
        let label = Label {
            member: member.unwrap_or_default(),
            size_blocks: link.size_bytes / BLOCK_BYTES,
            ..state.seats[0].label
        };
        if label.slabs() == 0 {
            let message =
                format!("{} is too small for one of this pool's slabs of {} bytes", disk.location, label.slab_bytes());
            return Err(Error::refused(Refusal::BadDisk, message));
        }
        Ok(label)
    }

    async fn seat(&self, disk: &DiskSpec, link: Link, label: Label, role: Role) -> Result<()> {
        let stamp = self.state().root.stamp;
        format_member(disk, &link, label, stamp).await?;
        let mut seat = Seat::new(new_member(disk, label, role), label, disk.location.clone());
        seat.member.location = Some(disk.location.clone());
        seat.link = Some(link);
        self.state().seats.push(seat);
        Ok(())
    }
}

impl State {
    /// The member that an operator means by a name. In a replacement that is the one that holds the data.
    fn named(&self, name: &str) -> Result<usize> {
        let seats = (0..self.seats.len()).filter(|&index| self.seats[index].member.name == name);
        let index = seats.min_by_key(|&index| !matches!(self.seats[index].member.role, Role::Data | Role::Spare));
        index.ok_or_else(|| Error::NotFound { kind: "disk".to_owned(), name: name.to_owned() })
    }

    fn check_fit(&self, layout: Layout, slabs: &[u32], free: &[u32]) -> Result<Verdict> {
        let limits = self.limits_of(layout, slabs);
        if let missing @ 1.. = self.promised_blocks.max(1).saturating_sub(limits.capacity) {
            return Err(Error::NoSpace { missing_bytes: missing * BLOCK_BYTES });
        }
        let free = placement::capacity(layout, free) * u64::from(self.slab_rows);
        Ok(match self.floor(limits).saturating_sub(free) {
            0 => Verdict::Made,
            missing_blocks => Verdict::NeedsRoom { missing_blocks },
        })
    }

    /// A change that moves data starts only when it can give that data its full redundancy.
    fn check_can_reshape(&self, layout: Layout, without: Option<usize>) -> Result<()> {
        if self.replacement().is_some() {
            return Err(conflict("a replacement is under way; wait for it to end".to_owned()));
        }
        let staying = || {
            (0..self.seats.len())
                .filter(|&it| Some(it) != without)
                .map(|it| &self.seats[it])
                .filter(|it| it.takes_data())
        };
        if let Some(seat) = staying().find(|seat| !seat.is_writable()) {
            let name = &seat.member.name;
            return Err(conflict(format!(
                "disk `{name}` is out of service; bring it back, or `disk replace` it first"
            )));
        }
        let (disks, least) = (staying().count(), layout.min_disks());
        if disks < least {
            return Err(conflict(format!("{layout} needs {least} disks and would have {disks}; `disk add` one first")));
        }
        Ok(())
    }

    fn remove(&mut self, name: &str) -> Result<Verdict> {
        let index = self.named(name)?;
        if self.seats[index].member.role == Role::Data {
            self.check_can_reshape(self.layout, Some(index))?;
            let (mut slabs, mut free) = (self.nominal_slabs(), self.free_slabs(Reach::Writable));
            (slabs[index], free[index]) = (0, 0);
            if let needs @ Verdict::NeedsRoom { .. } = self.check_fit(self.layout, &slabs, &free)? {
                return Ok(needs);
            }
        }
        let member = &mut self.seats[index].member;
        (member.role, member.healing) = (Role::Leaving, false);
        self.env.event(format!("draining disk `{name}`"));
        Ok(Verdict::Made)
    }

    fn clear(&mut self, name: &str) -> Result<Verdict> {
        let index = self.named(name)?;
        let seat = &mut self.seats[index];
        (seat.member.failed, seat.strikes) = (false, (0, None));
        if seat.member.role == Role::Leaving && !seat.member.healing {
            seat.member.role = Role::Data;
        }
        std::mem::take(&mut seat.retired).into_iter().for_each(|slab| seat.slabs.give_back(slab.0));
        let mut memory = self.env.memory();
        memory.errors.remove(&seat.id());
        memory.unwritable.retain(|&(member, _)| member != seat.id());
        Ok(Verdict::Made)
    }

    fn convert(&mut self, layout: Layout) -> Result<Verdict> {
        crate::open::check_layout(layout)?;
        if layout == self.layout {
            return Ok(Verdict::Made);
        }
        self.check_can_reshape(layout, None)?;
        let verdict = self.check_fit(layout, &self.nominal_slabs(), &self.free_slabs(Reach::Writable))?;
        if verdict == Verdict::Made {
            self.env.event(format!("converting from {} to {layout}", self.layout));
            self.layout = layout;
        }
        Ok(verdict)
    }
}
