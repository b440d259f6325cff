//! Which columns of a segment need writing again, and where.

use holdfast_format::{ColumnState, MemberId};

use crate::members::MemberState;
use crate::planted;
use crate::segments::{Entry, Segments, Space};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fix {
    /// Write the column again where it is.
    Rewrite,
    /// Write it to fresh slabs of this member.
    Move(MemberId),
    /// Copy it to the member that is replacing its disk.
    Shadow(MemberId),
}

/// The fixes that can be made now, each with the index of its column.
pub fn fixes(space: Space, segments: &Segments, entry: &Entry) -> Vec<(usize, Fix)> {
    let (mut fixes, mut taken) = (Vec::new(), Vec::new());
    for (index, column) in entry.columns.iter().enumerate() {
        let member = space.members.by_id(column.member).expect("a segment that holds something is on members");
        let fix = if space.members.is_being_drained(member) {
            space.new_home(entry, &taken).inspect(|&home| taken.push(home)).map(Fix::Move)
        } else if let Some(target) = shadow_due(space, entry, member) {
            Some(Fix::Shadow(target))
        } else if !member.is_writable() || planted("no-catch-up") {
            None
        } else {
            match column.state {
                ColumnState::Good => None,
                ColumnState::Stale => Some(Fix::Rewrite),
                // A move takes slabs at once, and gives the old ones back only after a checkpoint, which needs room.
                ColumnState::Unreadable
                    if segments.is_worn_out(member) || !space.may_retire_unreadable(member.id(), entry.slabs) =>
                {
                    Some(Fix::Rewrite)
                }
                _ if space.has_room_for(member, entry) => Some(Fix::Move(member.id())),
                _ => Some(Fix::Rewrite),
            }
        };
        fixes.extend(fix.map(|fix| (index, fix)));
    }
    fixes
}

fn shadow_due(space: Space, entry: &Entry, source: &MemberState) -> Option<MemberId> {
    let target = space.members.successor_of(source.id()).filter(|target| target.is_writable())?;
    let is_due = match entry.shadow.map(|shadow| shadow.state) {
        Some(ColumnState::Good) => false,
        Some(ColumnState::Stale) => true,
        _ => space.has_room_for(target, entry),
    };
    is_due.then_some(target.id())
}
