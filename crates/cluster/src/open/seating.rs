//! Matches the disks that were found to the members of the elected root.

use holdfast_format::{BLOCK_BYTES, Member, PoolId};

use super::survey::Sighting;
use super::{Copies, Found};
use crate::DiskSpec;
use crate::disk::Link;
use crate::env::Env;
use crate::parity::Seat;

/// The members' disks, and the others with the reason why they are no use.
type Seating = (Vec<(Link, Box<Copies>)>, Vec<(Link, String)>);

/// Chooses one of the unclaimed paths for a missing member.
type Guess = fn(&[DiskSpec], &Member) -> Option<usize>;

/// Gives each member the disk that holds it, whatever its path.
pub(super) fn take_seats(
    env: &Env,
    pool: PoolId,
    seats: &mut [Seat],
    sightings: Vec<Sighting>,
    diverged: &[usize],
    is_disputed: bool,
) -> Seating {
    let (mut members, mut rejects, mut spare_paths) = (Vec::new(), Vec::new(), Vec::new());
    let mut sightings: Vec<_> = sightings.into_iter().enumerate().collect();
    sightings
        .sort_by_key(|(_, it)| std::cmp::Reverse(it.copies().and_then(Copies::newest).map(|root| root.generation)));
    for (index, Sighting { bay, seen }) in sightings {
        spare_paths.push(bay.spec.clone());
        let (link, mut copies) = match seen {
            Ok((link, Found::Member(copies))) if copies.label.pool == pool => (link, copies),
            Ok((link, found)) => {
                rejects.push((link, found.to_string()));
                continue;
            }
            Err(_) => continue,
        };
        let is_diverged = diverged.contains(&index);
        let Some(seat) = seats.iter_mut().find(|seat| seat.id() == copies.label.member) else {
            rejects.push((link, "it is no longer a member".to_owned()));
            continue;
        };
        // A disk that has grown by a slab or more is used up to its new end.
        let blocks = link.size_bytes / BLOCK_BYTES;
        let has_grown =
            blocks >= copies.label.size_blocks + u64::from(copies.label.slab_blocks) && !env.options.read_only;
        copies.grow(if has_grown { blocks } else { seat.label.size_blocks });
        let why_not = match () {
            () if seat.is_online() => Some("it is a copy of another member"),
            () if !(seat.label.size_blocks..=blocks).contains(&copies.label.size_blocks) => Some("it has shrunk"),
            () if is_diverged && is_disputed => Some("it was written apart from the others"),
            () => None,
        };
        if let Some(why) = why_not {
            rejects.push((link, why.to_owned()));
            continue;
        }
        spare_paths.pop();
        let member = &mut seat.member;
        member.distrusted |= is_diverged || copies.newest().is_some_and(|root| root.commit < member.synced_commit);
        member.size_blocks = copies.label.size_blocks;
        if env.memory().claim.is_none() {
            let is_listed = env.options.disks.iter().any(|disk| disk.location == bay.spec.location);
            if is_listed {
                (member.location, member.former_paths) = (None, Vec::new());
            }
        }
        (seat.label, seat.path, seat.first_copy) = (copies.label, bay.spec.location.clone(), copies.first_to_write());
        seat.link = Some(link.clone());
        members.push((link, copies));
    }
    // A missing member is expected where it joined, or under its own name, or where no other disk of the pool was
    // found. The listed path comes before one that is being offered under the same name.
    let guesses: [Guess; 3] = [
        |paths, member| paths.iter().position(|disk| member.location.as_ref() == Some(&disk.location)),
        |paths, member| paths.iter().position(|disk| disk.name == member.name),
        |paths, _| paths.len().checked_sub(1),
    ];
    for guess in guesses {
        for seat in seats.iter_mut().filter(|seat| seat.path.is_empty()) {
            seat.path = guess(&spare_paths, &seat.member).map(|at| spare_paths.remove(at).location).unwrap_or_default();
        }
    }
    for seat in seats.iter() {
        env.memory().errors.entry(seat.id()).or_insert(seat.member.errors);
    }
    (members, rejects)
}
