//! The work that a pool needs, as the parity manager reports it to the coordinator.

use holdfast_format::{ColumnState, MemberId, Role, SegmentId};

use super::{Scrub, fixes};
use crate::Uptime;
use crate::members::{MemberState, Presence};
use crate::segments::{Entry, Segments, Space};

/// Enough to keep every repair worker busy until the next report.
const REPAIRS_LISTED: usize = 8;

/// A disk that is out of service, and whose data would fit elsewhere.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Heal {
    pub member: MemberId,
    /// The spare that would take its place. With none, its data goes into free space.
    pub spare: Option<MemberId>,
    /// `None` if it has been taken out for its errors, and is not expected back.
    pub away_since: Option<Uptime>,
    /// It has only stopped answering, and may be spinning up.
    pub is_silent: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Backlog {
    /// Segments that can be repaired now, those with the least redundancy first.
    pub repairs: Vec<SegmentId>,
    /// The segment that the scrub checks next.
    pub scrub: Option<SegmentId>,
    pub heals: Vec<Heal>,
    /// When to ask again although nothing has happened.
    pub review_at: Option<Uptime>,
    /// Some segment waits for a retry.
    pub has_waiting: bool,
    /// Some segment waits because the writes of its repair keep failing.
    pub has_failed_repairs: bool,
    /// The cleaner has yet to finish with some damaged segment.
    pub is_evacuating: bool,
}

impl Backlog {
    pub(crate) fn of(space: Space, segments: &Segments, scrub: &Scrub) -> Self {
        let healths = || segments.occupied().map(Entry::health);
        let next_scrubbed = scrub.next().and_then(|next| segments.occupied_from(next).next());
        Self {
            repairs: repairs(space, segments),
            scrub: next_scrubbed.filter(|entry| is_free(segments, entry)).map(|entry| entry.id),
            heals: heals(space),
            review_at: None,
            has_waiting: healths().any(|health| health.is_waiting()),
            has_failed_repairs: healths().any(|health| health.has_failed_repairs()),
            is_evacuating: healths().any(|health| health.is_due_for_evacuation()),
        }
    }
}

fn is_free(segments: &Segments, entry: &Entry) -> bool {
    !entry.is_being_repaired && !segments.has_grown(entry.id)
}

fn repairs(space: Space, segments: &Segments) -> Vec<SegmentId> {
    let is_reshaping = space.members.replacement().is_some() || space.members.iter().any(MemberState::is_draining);
    let needs_check = |entry: &Entry| entry.health().needs_check();
    let has_bad_column = |entry: &Entry| entry.columns.iter().any(|column| column.state != ColumnState::Good);
    let mut candidates: Vec<&Entry> = (segments.occupied())
        .filter(|entry| is_reshaping || needs_check(entry) || has_bad_column(entry))
        .filter(|entry| entry.health().may_be_repaired() && is_free(segments, entry))
        .collect();
    // A segment that has failed before goes last, so that it holds up no other.
    candidates.sort_by_cached_key(|entry| (entry.damaged, entry.margin(space.members)));
    let due = candidates.into_iter().filter(|entry| needs_check(entry) || !fixes(space, segments, entry).is_empty());
    due.take(REPAIRS_LISTED).map(|entry| entry.id).collect()
}

fn heals(space: Space) -> Vec<Heal> {
    let members = space.members;
    let spares = members.iter().enumerate().rev().filter(|(_, it)| it.record.role == Role::Spare && it.is_writable());
    let spare = spares.max_by_key(|(_, spare)| spare.usable_slabs());
    // A replacement already has a place for its source's data.
    let is_out = |it: &MemberState| it.serves() && !it.is_writable() && members.successor_of(it.id()).is_none();
    let heal = |(index, member): (usize, &MemberState)| {
        let (mut slabs, spare) = (space.nominal_slabs(), spare.filter(|_| !member.record.fast));
        slabs[index] = 0;
        if let Some((index, spare)) = spare {
            slabs[index] = spare.usable_slabs();
        }
        // The two counts may be of different moments, and a heal is called off once the used blocks do not fit.
        let needed = space.sizing.promised_blocks.max(space.sizing.used_blocks).max(1);
        let fits = space.limits_of(space.sizing.layout, &slabs).capacity >= needed;
        let away_since = member.away_since().filter(|_| !member.record.failed);
        let is_silent = matches!(member.presence, Presence::Away { is_silent: true, .. });
        fits.then(|| Heal { member: member.id(), spare: spare.map(|(_, spare)| spare.id()), away_since, is_silent })
    };
    members.iter().enumerate().filter(|(_, member)| is_out(member)).filter_map(heal).collect()
}
