//! Opening a pool: the same path after a clean stop, a power cut and a manager's death.
//!
//! [`inspect`] only reads. [`Opened::claim`] then publishes the elected checkpoint in a new term, before anything
//! else is written: a newer root that a crash left on an absent member can never be elected after its space is reused.

mod create;
mod prepare;
mod probe;
mod replay;
mod seating;
mod survey;

use std::rc::Rc;

pub(crate) use create::{bad_disk, check_layout, check_size, format_member, new_member};
use futures_util::future::join_all;
use holdfast_format::{Label, Lsn, Manifest, MapState, MemberId, OwnerStamp, Record, Root, decode};
pub(crate) use prepare::prepare;
pub(crate) use probe::{Copies, Found, probe};
use seating::take_seats;
use survey::{Election, check_usable, elect, identify, survey};

use crate::disk::{LEASE, Link, Shelf};
use crate::env::Env;
use crate::parity::{Parity, Seat, State};
use crate::runtime::Scope;
use crate::volumes::Books;
use crate::{Error, Refusal, Result};

const WAYS_OUT: &str = "Bring the missing members back, copy out what can be read with `up --read-only`, or go on \
                        without what is lost with `up --accept-loss`. Those two may show blocks as they were before \
                        the latest flushed writes";

/// A pool as found on its disks, with nothing written.
pub(crate) struct Opened {
    pub parity: Rc<Parity>,
    pub books: Books,
    /// The log's writes. Empty when this process has had the pool open, since it still holds them.
    pub replay: Vec<Record>,
    /// Why it must not be opened for writing.
    pub objection: Option<Error>,
    members: Vec<(Link, Box<Copies>)>,
    /// The disks that are no use, and why.
    rejects: Vec<(Link, String)>,
}

/// Finds the newest checkpoint and what follows it.
pub(crate) async fn inspect(env: &Rc<Env>, shelf: &Rc<Shelf>, scope: &Rc<Scope>) -> Result<Opened> {
    let is_first = env.memory().claim.is_none();
    let mut sightings = survey(shelf, &[]).await;
    if is_first {
        check_usable(&sightings)?;
    }
    let gone = || Error::refused(Refusal::TooFewMembers, "none of the pool's members answers".to_owned());
    let pool = identify(env, &sightings).ok_or_else(gone)?;
    let template = sightings.iter().find_map(|it| it.copies_of(pool)).ok_or_else(gone)?.label;
    let labels = |root: &Root| -> Vec<Label> {
        root.members.iter().map(|it| Label { member: it.id, size_blocks: it.size_blocks, ..template }).collect()
    };
    if sightings.iter().any(|it| it.seen.is_ok() && it.copies_of(pool).is_none()) {
        sightings = survey(shelf, &labels(&elect(env, pool, &sightings)?.root)).await;
    }
    let Election { root, diverged, dispute } = elect(env, pool, &sightings)?;
    if env.memory().claim.is_some_and(|(_, ours)| root.stamp.supersedes(&ours)) {
        return Err(usurped());
    }
    if root.commit < env.memory().commit || (dispute.is_some() && !is_first) {
        return Err(Error::Unavailable("the members that answer lack the last checkpoint".to_owned()));
    }
    let complaints: Vec<String> = sightings
        .iter()
        .filter(|it| it.copies_of(pool).is_none())
        .map(|it| format!("{}: {}", it.bay.spec.location, it.complaint()))
        .collect();
    let complaints = if complaints.is_empty() { String::new() } else { format!(" ({})", complaints.join("; ")) };
    let too_few = |why: Error| Error::refused(Refusal::TooFewMembers, format!("{why}{complaints}. {WAYS_OUT}"));

    let mut seats: Vec<Seat> =
        root.members.iter().zip(labels(&root)).map(|(it, label)| Seat::new(it.clone(), label, String::new())).collect();
    let (members, rejects) = take_seats(env, pool, &mut seats, sightings, &diverged, dispute.is_some());
    let is_chosen = !diverged.is_empty() && dispute.is_none();
    let is_stale = !is_chosen
        && env.options.last_seen.is_some_and(|seen| seen.pool_id == pool.0 && root.generation < seen.generation);
    let parity = Parity::new(env.clone(), shelf.clone(), scope.clone(), State::new(env.clone(), pool, root, seats));
    let Some(books) = load(env, &parity).await else {
        let behind: Vec<String> = parity
            .state()
            .seats
            .iter()
            .filter(|it| it.member.distrusted)
            .map(|it| format!("`{}`", it.member.name))
            .collect();
        let complaints = match behind.len() {
            0 | 1 => complaints.clone(),
            _ => format!(
                "{complaints}; {} are older than another member, and if that was used apart from them, take it away",
                behind.join(", ")
            ),
        };
        let damaged = format!(
            "the pool's own records are damaged beyond its redundancy{complaints}; bring back any missing member, or restore from a backup"
        );
        let quorum = parity.state().check_quorum().map_err(|why| {
            let message = format!(
                "{why}{complaints}. Bring them back: nothing can be read without them, even with `up --read-only`"
            );
            Error::refused(Refusal::TooFewMembers, message)
        });
        return Err(quorum.err().unwrap_or(Error::refused(Refusal::Damaged, damaged)));
    };
    // Nothing says how old a member without a root is, so its blocks are checked.
    if members.iter().any(|(_, copies)| copies.newest().is_none()) {
        parity.state().start_scrub();
    }
    let log = if is_first { Some(replay::read_log(&parity).await) } else { None };

    let state = &mut *parity.state();
    let stale = (is_stale && is_first).then(|| {
        let [present, absent] = [true, false].map(|is_online| {
            let seats = state.seats.iter().filter(|seat| seat.is_online() == is_online);
            seats.map(|seat| format!("`{}`", seat.member.name)).collect::<Vec<_>>().join(", ")
        });
        let hint = if absent.is_empty() { absent } else { format!("; newer data may be on {absent}") };
        Error::refused(
            Refusal::Stale,
            format!("the members present are older than the pool as last seen from this folder (they are {present}){hint}. {WAYS_OUT}"),
        )
    });
    let log_damage = log.as_ref().filter(|log| log.is_damaged).map(|_| {
        Error::refused(
            Refusal::Damaged,
            format!("the log of flushed writes is damaged beyond the redundancy{complaints}. {WAYS_OUT}"),
        )
    });
    let loss = state.check_quorum().map_err(too_few).err().or(stale).or(log_damage);
    let accepts = is_first && env.options.accept_loss && loss.is_some();
    if accepts {
        state.accept_loss();
    }
    let (objection, replay) = (dispute.or(loss.filter(|_| !accepts)), log.map_or_else(Vec::new, |log| log.records));
    Ok(Opened { parity: parity.clone(), books, replay, objection, members, rejects })
}

pub(crate) fn usurped() -> Error {
    Error::refused(
        Refusal::OpenElsewhere,
        "another process has opened the pool, so this one has stopped using it".to_owned(),
    )
}

async fn load(env: &Env, parity: &Parity) -> Option<Books> {
    let (root, rows) = {
        let state = parity.state();
        (state.root.clone(), state.slab_rows)
    };
    root.carriers.iter().all(|segment| segment.is_sane(rows)).then_some(())?;
    let (mut manifest, mut map) = (Manifest::default(), MapState::default());
    if let Some(blob) = root.manifest {
        manifest = decode(&parity.read_blob(blob).await.ok()?.0).ok()?;
        map = decode(&manifest.map).ok()?;
    }
    parity.state().load(manifest)?;
    let runs = join_all(map.journal.iter().map(|&run| parity.read_blob(run))).await;
    Books::new(&env.options, map, runs.into_iter().collect::<Result<_, _>>().ok()?, root.lsn, root.change_token)
}

impl Opened {
    /// Lets go of the disks that are no members, so that their bays look again later.
    pub fn eject_rejects(&mut self) {
        self.rejects.drain(..).for_each(|(link, why)| link.eject(why));
    }

    /// Stamps the members if the process that had the pool last never closed it, and may only be frozen. If so, this
    /// waits until that process must have looked at the stamps, and says that the disks have to be looked at again.
    pub async fn serve_notice(&self, env: &Env) -> bool {
        if self.objection.is_some() || self.parity.state().root.log_id == 0 {
            return false;
        }
        self.stamp_members(env).await;
        tokio::time::sleep(LEASE).await;
        true
    }

    async fn stamp_members(&self, env: &Env) {
        {
            let stamp = &mut self.parity.state().root.stamp;
            if stamp.owner != env.owner {
                *stamp = OwnerStamp { openings: stamp.openings + 1, owner: env.owner };
            }
        }
        // A member that fails this goes offline, which publishing then finds out.
        join_all(self.members.iter().map(|(link, copies)| self.parity.stamp(link, copies))).await;
    }

    /// Makes this process the pool's writer. The log on the disks is kept until a checkpoint reaches `replay_end`.
    pub async fn claim(&self, env: &Env, replay_end: Lsn) -> Result<()> {
        self.stamp_members(env).await;
        let claim = {
            let mut state = self.parity.state();
            let holders: Vec<MemberId> = if replay_end > state.root.lsn { state.voters.clone() } else { Vec::new() };
            state.log.keep_until(replay_end, &holders);
            state.halted = None;
            (state.pool, state.root.stamp)
        };
        self.parity.publish(None).await?;
        if env.memory().claim.replace(claim).is_none() {
            self.parity.state().write_off_broken();
        }
        Ok(())
    }
}
