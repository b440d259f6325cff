//! The parity manager's part of `status`.

use holdfast_format::{BLOCK_BYTES, ColumnState, Label, Role, Segment, SegmentId};

use super::{Seat, State};
use crate::disk::Shelf;
use crate::{DiskState, DiskStatus, Error, Health, Result, Status, Work};

fn live_bytes<'a>(segments: impl IntoIterator<Item = &'a Segment>) -> u64 {
    segments.into_iter().map(|segment| u64::from(segment.live) * BLOCK_BYTES).sum()
}

impl State {
    pub fn report(&mut self, shelf: &Shelf) -> Status {
        let disks: Vec<DiskStatus> =
            self.seats.iter().chain(&self.departing).map(|seat| self.disk_status(seat, shelf)).collect();
        let problems = self.problems(&disks);
        let has_stopped =
            self.halted.as_ref().is_some_and(|why| *why != Error::ReadOnly) || self.check_quorum().is_err();
        Status {
            name: self.root.name.clone(),
            layout: self.layout.to_string(),
            redundancy: self.layout.redundancy(),
            health: match (has_stopped, problems.is_empty()) {
                (true, _) => Health::Failed,
                (false, false) => Health::Degraded,
                (false, true) => Health::Healthy,
            },
            problems,
            capacity_bytes: self.limits().capacity * BLOCK_BYTES,
            disks,
            work: self.work(),
            ..Status::default()
        }
    }

    /// `None` while work goes on. Otherwise, whether all that was asked for is done.
    pub fn outcome(&self) -> Option<Result<()>> {
        if let Some(why) = &self.halted {
            return Some(Err(why.clone()));
        }
        if self.commit_due || self.is_busy() || self.departed().next().is_some() {
            return None;
        }
        let unfinished = |what: String| {
            let why = if self.out_of_service() > 0 {
                "another disk is out of service; bring it back or replace it, or call off a removal with `disk clear`"
            } else if self.stuck.is_empty() {
                "too little space is free; delete something or add a disk"
            } else {
                "some blocks cannot be read; overwrite or delete what `status` lists as lost"
            };
            Some(Err(Error::Unavailable(format!("{what}: {why}"))))
        };
        if let Some(seat) = self.seats.iter().find(|seat| seat.member.role == Role::Leaving) {
            return unfinished(format!("disk `{}` still holds data", seat.member.name));
        }
        if self.occupied().any(|segment| !self.has_layout(segment)) {
            return unfinished(format!("some data is not yet stored as {}", self.layout));
        }
        Some(self.abandoned.clone().map_or(Ok(()), |why| Err(Error::Unavailable(why))))
    }

    fn is_behind(&self, seat: &Seat) -> bool {
        let lags = |segment: &Segment| {
            segment.column_of(seat.id()).is_some_and(|index| segment.columns[index].state != ColumnState::Good)
        };
        self.occupied().any(lags)
    }

    fn disk_status(&self, seat: &Seat, shelf: &Shelf) -> DiskStatus {
        let member = &seat.member;
        let is_successor = self.seats.iter().any(|it| it.member.role == Role::Leaving && it.member.name == member.name);
        let state = match member.role {
            _ if !seat.is_online() => DiskState::Missing,
            _ if member.failed => DiskState::Failed,
            Role::Spare => DiskState::Spare,
            Role::Leaving => DiskState::Leaving,
            Role::Joining { .. } => DiskState::Rebuilding,
            Role::Data if is_successor || self.is_behind(seat) => DiskState::Rebuilding,
            Role::Data => DiskState::Online,
        };
        let detail = match shelf.at(&seat.path) {
            Some(bay) if !seat.is_online() => {
                bay.absence().map_or("it is being checked".to_owned(), |why| why.to_string())
            }
            None if !seat.is_online() => "the topology does not list it".to_owned(),
            _ if seat.label.slabs() == Label::MAX_SLABS => {
                format!(
                    "only {} bytes are used, since the pool's slabs are small",
                    u64::from(Label::MAX_SLABS) * seat.label.slab_bytes()
                )
            }
            _ => String::new(),
        };
        let errors = self.env.memory().errors.get(&seat.id()).copied().unwrap_or_default();
        DiskStatus {
            name: member.name.clone(),
            path: seat.path.clone(),
            state,
            detail,
            spare: member.role == Role::Spare,
            leaving: member.role == Role::Leaving
                || self.replacement().is_some_and(|(source, _)| source.id() == seat.id()),
            listed: member.location.is_none(),
            size_bytes: seat.label.size_bytes(),
            allocated_bytes: u64::from(seat.used_slabs()) * seat.label.slab_bytes(),
            retired_bytes: seat.retired.len() as u64 * seat.label.slab_bytes(),
            read_errors: errors.read,
            write_errors: errors.write,
            checksum_errors: errors.checksum,
            repairs: errors.repairs,
        }
    }

    fn problems(&self, disks: &[DiskStatus]) -> Vec<String> {
        let stopped = self.halted.clone().filter(|why| *why != Error::ReadOnly).or(self.check_quorum().err());
        let mut problems: Vec<String> = stopped.iter().map(|why| format!("the pool cannot write: {why}")).collect();
        for (DiskStatus { name, state, detail, allocated_bytes, leaving, .. }, seat) in
            disks.iter().zip(self.seats.iter().chain(&self.departing))
        {
            if matches!(seat.member.role, Role::Joining { .. }) && !seat.is_writable() {
                problems.push(format!("{} is out of service ({detail}); the old disk stays", seat.title()));
                continue;
            }
            if *leaving && matches!(state, DiskState::Missing | DiskState::Failed) {
                problems.push(format!("disk `{name}` is out of service, and its data is being rebuilt elsewhere"));
                continue;
            }
            let cure = if *allocated_bytes == 0 {
                format!("`disk remove {name}`")
            } else {
                format!("`disk replace {name} PATH`")
            };
            match state {
                DiskState::Missing => {
                    problems.push(format!("disk `{name}` is missing ({detail}); bring it back, or {cure}"))
                }
                DiskState::Failed => {
                    problems.push(format!("disk `{name}` kept failing and is out; {cure}, or `disk clear {name}`"))
                }
                _ => {}
            }
        }
        let is_exposed = |segment: &&Segment| {
            segment.damaged
                || usize::from(segment.parity) < self.layout.redundancy()
                || segment.columns.iter().any(|column| !self.is_sound(column) || column.has_failed())
        };
        if let exposed @ 1.. = live_bytes(self.occupied().filter(is_exposed)) {
            problems.push(format!("{} MiB of data lack their full redundancy", exposed.div_ceil(1 << 20)));
        } else if problems.is_empty() && self.halted.is_none() && !self.is_current() {
            problems.push("the pool's own records are being brought up to date".to_owned());
        }
        problems
    }

    /// Whether the root, the manifest and the log have their full redundancy on the members as they are now.
    fn is_current(&self) -> bool {
        let is_whole = |segment: &Segment| segment.columns.iter().all(|column| column.state == ColumnState::Good);
        self.is_anchored
            && self.links() == self.term_links
            && self.root.carriers.iter().all(is_whole)
            && !self.log.is_short()
    }

    fn work(&mut self) -> Vec<Work> {
        if self.halted.is_some() {
            return Vec::new();
        }
        let mending = live_bytes(self.occupied().filter(|segment| !self.fixes(segment).is_empty()));
        let is_replacing = self.replacement().is_some();
        let ahead = |from: SegmentId| live_bytes(self.segments.range(from..).map(|(_, segment)| segment)).max(1);
        let is_rebuilding = self.seats.iter().any(|seat| seat.is_draining() && !seat.is_writable());
        let (moving, is_leaving) =
            (live_bytes(self.misfits()), self.departed().next().is_some() || !self.departing.is_empty());
        let outstanding = [
            ("rebuild", if is_replacing { 0 } else { mending } + if is_rebuilding { moving } else { 0 }),
            ("replace", if is_replacing { mending.max(1) } else { 0 }),
            ("reshape", if is_rebuilding { 0 } else { moving }.max(is_leaving.into())),
            ("scrub", self.scrub.map_or(0, ahead)),
        ];
        let work = outstanding.into_iter().filter_map(|(kind, left)| {
            let peak = self.work_peaks.entry(kind).or_default();
            *peak = if left == 0 { 0 } else { left.max(*peak) };
            (left > 0).then(|| Work { kind: kind.to_owned(), done_bytes: *peak - left, total_bytes: *peak })
        });
        work.collect()
    }
}
