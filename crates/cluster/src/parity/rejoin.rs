//! Takes back a disk that has returned, and keeps members' labels whole.

use futures_util::future::join_all;
use holdfast_format::Label;
use holdfast_pool::model::faults::{Event, Return};

use super::Parity;
use crate::labels::{Copies, Found, probe, stamp_member};
use crate::protocol::Notice;
use crate::protocol::disk::Link;

pub(super) async fn rejoin(parity: &Parity, link: Link) {
    if let Err(why) = try_rejoin(parity, &link).await {
        link.eject(why);
    }
}

async fn try_rejoin(parity: &Parity, link: &Link) -> Result<(), String> {
    let known: Vec<Label> = parity.pool().members.iter().map(|member| member.label).collect();
    let copies = match probe(link, &known).await {
        Found::Member(copies) if copies.label.pool == parity.pool().id => copies,
        other => return Err(other.to_string()),
    };
    if !is_awaited(parity, link, &copies)? {
        return Ok(());
    }
    // This also shows that the disk takes writes, before a client has to wait to find out.
    if !parity.is_halted() {
        let root = parity.pool().terms.root.clone();
        stamp_member(link, &copies, &root).await.map_err(|_| "it fails writes".to_owned())?;
    }
    let member = copies.label.member;
    if parity.pool().members.by_id(member).is_none_or(|member| member.is_online()) {
        return Err("it is not needed".to_owned());
    }
    if let Some(ending) = link.ending() {
        return Err(ending.why.clone());
    }
    parity.links.borrow_mut().insert(link.id, link.clone());
    link.enlist();
    let (newest, first_copy) = (copies.newest().map(|root| (root.commit, root.term())), copies.first_to_write());
    let (path, is_damaged, is_sparse) = (link.location.clone(), copies.is_damaged, link.traits.can_allocate);
    parity.apply(Event::Returned(Return { member, link: link.id, path, newest, first_copy, is_damaged, is_sparse }));
    Ok(())
}

/// Whether the disk is a member that is away. Fails if it is to be ejected.
fn is_awaited(parity: &Parity, link: &Link, copies: &Copies) -> Result<bool, String> {
    let (pool, id) = (parity.pool(), copies.label.member);
    if copies.newest().zip(pool.memory().claim).is_some_and(|(root, (_, ours))| root.stamp.supersedes(&ours)) {
        parity.env.notify(Notice::Fenced);
        return Err("another process has opened it".to_owned());
    }
    match pool.members.by_id(id) {
        // The root that drops it may never be written, and a recovery would then need it.
        None if pool.members.departing().iter().any(|member| member.id() == id) => Ok(false),
        None => Err("it is no longer a member".to_owned()),
        Some(member) if member.link() == Some(link.id) => Ok(false),
        Some(member) if member.is_online() => Err(format!("it is a copy of `{}`", member.record.name)),
        Some(member) if link.size_bytes < member.label.size_bytes() => Err("it has shrunk".to_owned()),
        Some(_) if copies.newest().is_some_and(|root| !pool.terms.root.covers(id, root)) => {
            Err("it was written apart from this pool; restart with `up --prefer DISK`".to_owned())
        }
        Some(_) => Ok(true),
    }
}

/// Checks every member's labels and roots. The commit that follows writes the roots again.
pub(super) async fn scrub_labels(parity: &Parity) {
    let labels: Vec<Label> = parity.pool().members.iter().map(|member| member.label).collect();
    join_all(labels.into_iter().map(|label| scrub_label(parity, label))).await;
}

async fn scrub_label(parity: &Parity, label: Label) {
    let Some(link) = parity.link_of(label.member) else { return };
    let copies = Copies::read(&link, label).await;
    if let Some(what) = copies.other_use {
        link.eject(Found::Reused(what, Box::new(copies)).to_string());
        return;
    }
    let root = parity.pool().terms.root.clone();
    if stamp_member(&link, &copies, &root).await.is_err() {
        return;
    }
    parity.update(|pool| {
        if let Some(member) = pool.members.by_id_mut(label.member) {
            member.first_copy = copies.first_to_write();
            member.record.errors.checksum += copies.flaws();
            member.record.errors.repairs += copies.flaws();
        }
    });
}
