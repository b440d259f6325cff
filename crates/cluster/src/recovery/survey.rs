//! Looks at every disk, decides which pool is meant, and elects the root to open.

use std::rc::Rc;

use futures_util::future::join_all;
use holdfast_device::OpenError;
use holdfast_format::{Label, PastTerm, PoolId, Root};
use holdfast_pool::members::{self, Candidate};

use crate::api::{Error, Options, Refusal, Result};
use crate::disk::{DiskSupervisor, Registry};
use crate::labels::{Copies, Found, probe};
use crate::protocol::disk::Link;

/// A location, and what was found there.
pub(super) struct Probed {
    pub disk: Rc<DiskSupervisor>,
    pub seen: Result<(Link, Found), OpenError>,
}

impl Probed {
    pub fn copies(&self) -> Option<&Copies> {
        match &self.seen {
            Ok((_, Found::Member(copies))) => Some(copies),
            _ => None,
        }
    }

    pub fn copies_of(&self, pool: PoolId) -> Option<&Copies> {
        self.copies().filter(|copies| copies.label.pool == pool)
    }

    /// Why it is of no use as a member.
    pub fn complaint(&self) -> String {
        self.seen.as_ref().map_or_else(ToString::to_string, |(_, found)| found.to_string())
    }
}

/// The disks named in `taken_back` count as members although they show signs of another use.
pub(super) async fn survey(registry: &Registry, known: &[Label], taken_back: &[String]) -> Vec<Probed> {
    let look = async |disk: Rc<DiskSupervisor>| {
        let seen = match disk.link() {
            Some(link) => match probe(&link, known).await {
                Found::Reused(_, copies) if taken_back.contains(&disk.spec().name) => Ok((link, Found::Member(copies))),
                found => Ok((link, found)),
            },
            None => Err(disk.absence().unwrap_or(OpenError::Absent)),
        };
        Probed { disk, seen }
    };
    join_all(registry.disks().into_iter().map(look)).await
}

/// A sentence for the end of a refusal, if members have been put to another use.
pub(super) fn take_back_hint(probed: &[Probed]) -> String {
    let reused = probed.iter().filter(|it| matches!(it.seen, Ok((_, Found::Reused(..)))));
    match reused.map(|it| format!(" --take-back {}", it.disk.spec().name)).collect::<String>() {
        flags if flags.is_empty() => flags,
        flags => format!(". If nothing that was put on its members since is needed, `up{flags}` writes over that"),
    }
}

/// Refuses what no flag can make safe.
pub(super) async fn check_usable(options: &Options, registry: &Registry, probed: &[Probed]) -> Result<()> {
    let meant: Vec<PoolId> =
        identify(options, probed).into_iter().chain(options.last_seen.map(|it| PoolId(it.pool_id))).collect();
    for Probed { disk, seen } in probed {
        let place = format!("disk `{}` at {}", disk.spec().name, disk.spec().location);
        match seen {
            Err(OpenError::Busy) => {
                // After a renumbering the path may lead to some other disk, which leaves the member merely missing.
                let pools = if meant.is_empty() { None } else { registry.peek(&disk.spec().location).await };
                if pools.is_some_and(|pools| !pools.iter().any(|pool| meant.contains(pool))) {
                    continue;
                }
                return Err(Error::refused(
                    Refusal::OpenElsewhere,
                    format!("{place} is open elsewhere; stop the process that uses it"),
                ));
            }
            Ok((_, found @ Found::Newer(_))) => {
                return Err(Error::refused(
                    Refusal::NewerFormat,
                    format!("{place}: {found}; open it with a newer holdfast"),
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

/// The pool on these disks that the topology means, if any.
pub(super) fn identify(options: &Options, probed: &[Probed]) -> Option<PoolId> {
    let members = || probed.iter().filter_map(Probed::copies);
    let noted = options.last_seen.map(|seen| PoolId(seen.pool_id));
    if let Some(pool) = noted.filter(|&pool| members().any(|copies| copies.label.pool == pool)) {
        return Some(pool);
    }
    let is_meant = |copies: &&Copies| {
        let Some(root) = copies.newest() else { return false };
        let is_here = |id| members().any(|it| it.label.pool == copies.label.pool && it.label.member == id);
        let is_listed = |name: &str| options.disks.iter().any(|disk| disk.name == name);
        let present = || root.members.iter().filter(|member| is_here(member.id));
        present().count() == root.members.len()
            || present().count() == options.disks.len()
            || (root.name == options.name && present().any(|member| is_listed(&member.name)))
    };
    let size = |pool: &PoolId| members().filter(|copies| copies.label.pool == *pool).count();
    members().filter(is_meant).map(|copies| copies.label.pool).max_by_key(size)
}

pub(super) struct Election {
    /// The elected root, with the terms of all the members present added to its history.
    pub root: Root,
    /// The generation with which that root was written.
    pub written_as: u64,
    /// The indices of the disks that hold writes which the root lacks.
    pub diverged: Vec<usize>,
    /// Why the operator has to choose, unless `prefer` has.
    pub dispute: Option<Error>,
}

/// `prefer` names the disk whose side wins a dispute. `known` is the history that this process last sent out.
pub(super) fn elect(pool: PoolId, probed: &[Probed], prefer: Option<&String>, known: &[PastTerm]) -> Result<Election> {
    let rooted = probed.iter().enumerate().filter_map(|(index, probed)| {
        let copies = probed.copies_of(pool)?;
        Some((index, Candidate { member: copies.label.member, root: copies.newest()? }))
    });
    let (indices, candidates): (Vec<usize>, Vec<Candidate>) = rooted.unzip();
    let name = |at: usize| {
        let listed = &probed[indices[at]].disk.spec().name;
        candidates[at].root.member(candidates[at].member).map_or(listed, |member| &member.name)
    };
    let preferred = prefer.and_then(|wanted| (0..candidates.len()).find(|&at| name(at) == wanted));
    let Some(members::Election { root, written_as, diverged, is_disputed }) =
        members::elect(&candidates, preferred, known)
    else {
        let message = "no member holds a whole copy of the pool's root; restore a member from a backup";
        return Err(Error::refused(Refusal::Damaged, message.to_owned()));
    };
    if let Some(wanted) = prefer.filter(|_| is_disputed && preferred.is_none()) {
        return Err(Error::NotFound { kind: "disk".to_owned(), name: wanted.clone() });
    }
    let dispute = is_disputed.then(|| {
        let [ours, theirs] = [false, true].map(|side| {
            let members = (0..candidates.len()).filter(|at| diverged.contains(at) == side);
            members.map(|at| format!("`{}`", name(at))).collect::<Vec<_>>().join(", ")
        });
        let message = format!(
            "the members' histories have diverged: one side ({ours}) and the other ({theirs}) were each written alone. \
             Nothing was changed; `up --prefer DISK` keeps that disk's side and discards the other's writes"
        );
        Error::refused(Refusal::Diverged, message)
    });
    Ok(Election { root, written_as, diverged: diverged.into_iter().map(|at| indices[at]).collect(), dispute })
}
