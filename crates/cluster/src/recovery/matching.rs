//! Matches the disks that were found to the members of the elected root, by their labels and whatever their paths.

use holdfast_format::{BLOCK_BYTES, Label, Root, Suspicion};
use holdfast_pool::members::{Listed, MemberState, Members, Presence};
use holdfast_pool::model::Handover;

use super::survey::{Election, Probed};
use crate::labels::{Copies, Found};
use crate::protocol::Env;
use crate::protocol::disk::Link;

#[derive(Default)]
pub(super) struct Disks {
    pub members: Vec<(Link, Box<Copies>)>,
    /// The disks that are no use, and why.
    pub rejects: Vec<(Link, String)>,
}

/// The labels that a root's members should have, given any label of their pool.
pub(super) fn labels_of(root: &Root, any: Label) -> Vec<Label> {
    root.members.iter().map(|it| Label { member: it.id, size_blocks: it.size_blocks, ..any }).collect()
}

/// Also brings the handover's locations up to date. `any` is a label of the pool.
pub(super) fn match_members(
    env: &Env,
    Election { root, diverged, dispute, .. }: &Election,
    any: Label,
    probed: Vec<Probed>,
    handover: &mut Handover,
) -> (Members, Disks) {
    let away = Presence::Away { since: env.now(), is_silent: env.has_silent_disk() };
    let absent = |(record, label)| MemberState::new(record, label, away);
    let mut members = Members::new(root.members.iter().cloned().zip(labels_of(root, any)).map(absent).collect());
    // A missing member is more likely to be where nothing answers than where some other pool's disk, or a former one, is.
    let (occupied, vacant): (Vec<_>, Vec<_>) = probed.iter().partition(|it| it.copies().is_some());
    let holds_former = |it: &&Probed| it.copies_of(any.pool).is_some_and(|it| members.by_id(it.label.member).is_none());
    let (unlikely, likely): (Vec<_>, Vec<_>) = vacant.into_iter().chain(occupied).partition(holds_former);
    let listed = |it: &Probed| Listed { name: it.disk.spec().name.clone(), path: it.disk.spec().location.clone() };
    let places = [likely, unlikely].map(|places| places.into_iter().map(listed).collect());
    handover.locations.keep_only(&root.members);

    // Of two copies of one member, the newer is taken. A disk that may only bear that member's label comes last.
    let mut probed: Vec<_> = probed.into_iter().enumerate().collect();
    let rank = |copies: &Copies| (!copies.has_rival_label, copies.newest().map(|root| root.generation));
    probed.sort_by_key(|(_, it)| std::cmp::Reverse(it.copies().map(rank)));
    let mut disks = Disks::default();
    for (index, Probed { seen, .. }) in probed {
        let (link, mut copies) = match seen {
            Ok((link, Found::Member(copies))) if copies.label.pool == any.pool => (link, copies),
            Ok((link, found)) => {
                disks.rejects.push((link, found.to_string()));
                continue;
            }
            Err(_) => continue,
        };
        let is_diverged = diverged.contains(&index);
        let accepted = match members.by_id_mut(copies.label.member) {
            None => Err("it is no longer a member"),
            Some(member) if member.is_online() => Err("it is a copy of another member"),
            Some(_) if is_diverged && dispute.is_some() => Err("it was written apart from the others"),
            Some(member) => attach(env, member, &link, &mut copies).map(|()| member),
        };
        let member = match accepted {
            Ok(member) => member,
            Err(why) => {
                disks.rejects.push((link, why.to_owned()));
                continue;
            }
        };
        member.record.distrusted |= is_diverged;
        if handover.claim.is_none() && env.options.disks.iter().any(|disk| disk.location == link.location) {
            (member.record.location, member.record.former_paths) = (None, Vec::new());
        }
        handover.locations.found(member.id(), &link.location);
        disks.members.push((link, copies));
    }
    for listed in places {
        handover.locations.guess(&root.members, listed);
    }
    (members, disks)
}

fn attach(env: &Env, member: &mut MemberState, link: &Link, copies: &mut Copies) -> Result<(), &'static str> {
    // A disk that has grown by a slab or more is used up to its new end.
    let blocks = link.size_bytes / BLOCK_BYTES;
    let has_grown = blocks >= copies.label.size_blocks + u64::from(copies.label.slab_blocks) && !env.options.read_only;
    copies.grow(if has_grown { blocks } else { member.label.size_blocks });
    if !(member.label.size_blocks..=blocks).contains(&copies.label.size_blocks) {
        return Err("it has shrunk");
    }
    if let Some(root) = copies.newest() {
        member.record.distrusted |= root.commit < member.record.synced_commit;
        member.record.note_term(root.term());
    }
    member.record.size_blocks = copies.label.size_blocks;
    (member.label, member.first_copy) = (copies.label, copies.first_to_write());
    (member.presence, member.is_sparse) = (Presence::Online(link.id), link.traits.can_allocate);
    if copies.is_damaged {
        member.record.suspicion = Suspicion::Raised;
    }
    Ok(())
}
