//! Looks at every disk, decides which pool is meant, and elects the root to open.

use std::rc::Rc;

use futures_util::future::join_all;
use holdfast_device::OpenError;
use holdfast_format::{Label, PastTerm, PoolId, Root};

use super::probe::{Copies, Found, probe};
use crate::disk::{Bay, Link, Shelf};
use crate::env::Env;
use crate::{Error, Refusal, Result};

pub(super) struct Sighting {
    pub bay: Rc<Bay>,
    pub seen: Result<(Link, Found), OpenError>,
}

impl Sighting {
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

pub(super) async fn survey(shelf: &Shelf, known: &[Label]) -> Vec<Sighting> {
    let look = async |bay: Rc<Bay>| {
        let seen = match bay.link() {
            Some(link) => Ok((link.clone(), probe(&link, known).await)),
            None => Err(bay.absence().unwrap_or(OpenError::Absent)),
        };
        Sighting { bay, seen }
    };
    join_all(shelf.bays().into_iter().map(look)).await
}

/// Refuses what no flag can make safe.
pub(super) fn check_usable(sightings: &[Sighting]) -> Result<()> {
    for Sighting { bay, seen } in sightings {
        let place = format!("disk `{}` at {}", bay.spec.name, bay.spec.location);
        match seen {
            Err(OpenError::Busy) => {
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
pub(super) fn identify(env: &Env, sightings: &[Sighting]) -> Option<PoolId> {
    if let Some((pool, _)) = env.memory().claim {
        return Some(pool);
    }
    let options = &env.options;
    let members = || sightings.iter().filter_map(Sighting::copies);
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
    /// The sightings that hold writes which the root lacks.
    pub diverged: Vec<usize>,
    /// Why the operator has to choose, unless `prefer` has.
    pub dispute: Option<Error>,
}

pub(super) fn elect(env: &Env, pool: PoolId, sightings: &[Sighting]) -> Result<Election> {
    let roots: Vec<(usize, Label, &Root)> = (0..sightings.len())
        .filter_map(|index| sightings[index].copies_of(pool).and_then(|it| Some((index, it.label, it.newest()?))))
        .collect();
    let covers = |root: &Root, (_, label, other): &(usize, Label, &Root)| root.covers(label.member, other);
    let name = |(index, label, root): &(usize, Label, &Root)| {
        root.member(label.member).map_or(sightings[*index].bay.spec.name.clone(), |member| member.name.clone())
    };
    let newest = |among: &dyn Fn(&Root) -> bool| {
        roots.iter().map(|it| it.2).filter(|it| among(it)).max_by_key(|it| it.generation)
    };
    let undisputed = newest(&|root| roots.iter().all(|other| covers(root, other)));
    let preferred = match env.options.prefer.as_ref().filter(|_| undisputed.is_none() && env.memory().claim.is_none()) {
        Some(wanted) => {
            let favourite = roots.iter().find(|it| name(it) == *wanted);
            let favourite =
                favourite.ok_or_else(|| Error::NotFound { kind: "disk".to_owned(), name: wanted.clone() })?;
            newest(&|root| covers(root, favourite))
        }
        None => None,
    };
    let chosen = undisputed.or(preferred);
    let mut root = chosen.or(newest(&|_| true)).cloned().ok_or_else(|| {
        Error::refused(
            Refusal::Damaged,
            "no member holds a whole copy of the pool's root; restore a member from a backup".to_owned(),
        )
    })?;
    let (agreed, diverged): (Vec<_>, Vec<_>) = roots.iter().partition(|other| covers(&root, other));
    let dispute = chosen.is_none().then(|| {
        let names = |side: &[&_]| side.iter().map(|it| format!("`{}`", name(it))).collect::<Vec<_>>().join(", ");
        let message = format!(
            "the members' histories have diverged: one side ({}) and the other ({}) were each written alone. Nothing was \
             changed; `up --prefer DISK` keeps that disk's side and discards the other's writes",
            names(&agreed),
            names(&diverged)
        );
        Error::refused(Refusal::Diverged, message)
    });
    // A member that is away may have been on the side that lost.
    if preferred.is_some() {
        root.members
            .iter_mut()
            .filter(|it| agreed.iter().all(|(_, label, _)| label.member != it.id))
            .for_each(|it| it.distrusted = true);
    }
    // A term that was cut short may be anchored on a member that is away now. It must not pass for a divergence.
    let mut known = env.memory().history.clone();
    for (_, _, other) in roots.iter().filter(|(_, label, _)| root.member(label.member).is_some()) {
        let terms = other.history.last().map(|past| past.term).into_iter().chain([other.anchor]);
        known.extend(terms.map(|term| PastTerm { term, last_commit: other.commit }));
    }
    for past in known {
        if root.history.iter().all(|it| it.term != past.term) && past.last_commit >= root.history[0].last_commit {
            root.history.push(past);
        }
    }
    root.generation = roots.iter().map(|it| it.2.generation).fold(root.generation, u64::max);
    Ok(Election { root, diverged: diverged.iter().map(|it| it.0).collect(), dispute })
}
