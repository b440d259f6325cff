//! Finds the newest checkpoint on the disks and the writes that follow it, and whether the pool may be written.

use std::rc::Rc;

use holdfast_format::Record;
use holdfast_pool::members::MemberState;
use holdfast_pool::model::{Pool, Settings, quorum};

use super::load::load;
use super::matching::{Disks, labels_of, match_members};
use super::survey::{Election, Probed, check_usable, elect, identify, survey, take_back_hint};
use super::{Attempt, replay};
use crate::api::{Error, Refusal, Result};
use crate::labels::Copies;
use crate::parity::Parity;
use crate::volumes::VolumeState;

const WAYS_OUT: &str = "Bring the missing members back, copy out what can be read with `up --read-only`, or go on \
                        without them with `up --accept-loss`. Those two may show blocks as they were before \
                        the latest flushed writes";

/// A pool as found on its disks, with nothing written.
pub(crate) struct Inspected {
    pub(super) parity: Rc<Parity>,
    pub(super) volumes: VolumeState,
    /// The log's writes, without a gap. Empty when this process has had the pool open, since it still holds them.
    pub(super) replay: Vec<Record>,
    /// Why it must not be opened for writing.
    pub objection: Option<Error>,
    pub(super) disks: Disks,
}

pub(crate) fn fenced() -> Error {
    let message = "another process has opened the pool, so this one has stopped using it";
    Error::refused(Refusal::OpenElsewhere, message.to_owned())
}

pub(crate) async fn inspect(attempt: &Attempt) -> Result<Inspected> {
    let (env, is_first) = (&attempt.env, attempt.is_first());
    let (election, any, probed) = hold_election(attempt).await?;
    let strangers = probed.iter().filter(|it| it.copies_of(any.pool).is_none());
    let complaints: Vec<String> =
        strangers.map(|it| format!("{}: {}", it.disk.spec().location, it.complaint())).collect();
    let complaints = if complaints.is_empty() { String::new() } else { format!(" ({})", complaints.join("; ")) };
    let take_back = take_back_hint(&probed);

    let mut handover = attempt.handover.clone();
    let (members, disks) = match_members(env, &election, any, probed, &mut handover);
    let Election { mut root, written_as, diverged, dispute } = election;
    // This process still holds every write after the last checkpoint that it knows of, so it needs the log only for that.
    let mut log = match is_first || root.lsn < handover.lsn {
        true => Some(replay::read_log(&root, written_as, &members, &disks).await),
        false => None,
    };
    let has_root = |(_, copies): &&(_, Box<Copies>)| copies.newest().is_some_and(|it| it.commit >= root.commit);
    root.doubts_recent |= disks.members.iter().filter(has_root).count() < root.members.len();
    if let Some(checkpoint) = log.as_mut().and_then(|log| log.checkpoint.take()) {
        checkpoint.apply_to(&mut root);
        root.doubts_recent = true;
    }
    if root.lsn < handover.lsn {
        return Err(lacks_last_checkpoint());
    }
    let log = log.filter(|_| is_first);
    let is_chosen = !diverged.is_empty() && dispute.is_none();
    let is_behind = env.options.last_seen.is_some_and(|it| it.pool_id == any.pool.0 && root.generation < it.generation);
    let settings = Settings {
        io_timeout: env.options.io_timeout,
        batch_blocks: env.options.tuning.epoch_blocks,
        most_columns: env.options.tuning.most_columns,
        seed: attempt.seed,
    };
    let parity = Parity::new(
        env.clone(),
        attempt.scope.clone(),
        attempt.registry.clone(),
        Pool::new(any.pool, root, members, handover, settings),
        disks.members.iter().map(|(link, _)| link.clone()),
        attempt.breakpoints.clone(),
    );
    let stored = load(&parity).await;
    let is_damaged = stored.as_ref().is_some_and(|stored| stored.damage.is_any());
    let volumes = stored.and_then(|stored| VolumeState::new(&env.options, stored, &parity.pool().terms.root));
    let is_partly_readable = is_damaged && volumes.is_some();
    let Some(volumes) = volumes.filter(|_| !is_damaged || env.options.read_only) else {
        return Err(unreadable(&parity.pool(), &complaints, &take_back, is_partly_readable));
    };

    let too_few = |why| Error::refused(Refusal::TooFewMembers, format!("{why}{complaints}. {WAYS_OUT}{take_back}"));
    let stale = || (is_first && is_behind && !is_chosen).then(|| stale(&parity.pool()));
    let log_damage = log.as_ref().filter(|log| log.is_damaged).map(|_| {
        let message = format!("the log of flushed writes is damaged beyond the redundancy{complaints}. {WAYS_OUT}");
        Error::refused(Refusal::Damaged, message)
    });
    let mut loss = parity.check_quorum().map_err(too_few).err().or_else(stale).or(log_damage);
    if loss.take_if(|_| is_first && env.options.accept_loss).is_some() {
        parity.update(quorum::go_on_without_the_absent);
    }
    let replay = log.map_or_else(Vec::new, |log| log.records);
    Ok(Inspected { parity, volumes, replay, objection: dispute.or(loss), disks })
}

/// Also yields a label of the pool, and what each disk holds.
async fn hold_election(attempt: &Attempt) -> Result<(Election, holdfast_format::Label, Vec<Probed>)> {
    let Attempt { env, registry, handover, .. } = attempt;
    let taken_back = if attempt.is_first() { &env.options.take_back[..] } else { &[] };
    let mut probed = survey(registry, &[], taken_back).await;
    if attempt.is_first() {
        check_usable(&env.options, registry, &probed).await?;
    }
    let gone = || Error::refused(Refusal::TooFewMembers, "none of the pool's members answers".to_owned());
    let pool = handover.claim.map(|(pool, _)| pool).or_else(|| identify(&env.options, &probed)).ok_or_else(gone)?;
    let any = probed.iter().find_map(|it| it.copies_of(pool)).ok_or_else(gone)?.label;
    let prefer = env.options.prefer.as_ref().filter(|_| attempt.is_first());
    let mut election = elect(pool, &probed, prefer, &handover.history)?;
    // A disk whose first label is damaged has another at its end, and the root says where that is.
    if probed.iter().any(|it| it.seen.is_ok() && it.copies_of(pool).is_none()) {
        probed = survey(registry, &labels_of(&election.root, any), taken_back).await;
        election = elect(pool, &probed, prefer, &handover.history)?;
    }
    // An opener that is waiting out this process's lease has stamped the members, and written no root yet.
    let mut stamps = probed.iter().filter_map(|it| it.copies_of(pool)?.stamp).chain([election.root.stamp]);
    if handover.claim.is_some_and(|(_, ours)| stamps.any(|stamp| stamp.supersedes(&ours))) {
        return Err(fenced());
    }
    if election.root.commit < handover.commit || (election.dispute.is_some() && !attempt.is_first()) {
        return Err(lacks_last_checkpoint());
    }
    Ok((election, any, probed))
}

fn lacks_last_checkpoint() -> Error {
    Error::Unavailable("the members that answer lack the last checkpoint".to_owned())
}

fn names(pool: &Pool, is_named: impl Fn(&MemberState) -> bool) -> Vec<String> {
    pool.members.iter().filter(|member| is_named(member)).map(|member| format!("`{}`", member.record.name)).collect()
}

/// Why the manifest or the journal could not be read.
fn unreadable(pool: &Pool, complaints: &str, take_back: &str, is_partly_readable: bool) -> Error {
    let hint = match names(pool, |member| member.record.distrusted) {
        behind if behind.len() < 2 => String::new(),
        behind => format!(
            "; {} are older than another member, and if that was used apart from them, take it away",
            behind.join(", ")
        ),
    };
    let (without_them, last_resort) = match is_partly_readable {
        true => {
            (", or copy out what can be read with `up --read-only`", "copy out what can be read with `up --read-only`")
        }
        false => (": nothing can be read without them, even with `up --read-only`", "restore from a backup"),
    };
    match quorum::check(pool) {
        Err(why) => Error::refused(
            Refusal::TooFewMembers,
            format!("{why}{complaints}{hint}. Bring them back{without_them}{take_back}"),
        ),
        Ok(()) => Error::refused(
            Refusal::Damaged,
            format!(
                "the pool's own records are damaged beyond its redundancy{complaints}{hint}; bring back any missing \
                 member, or {last_resort}"
            ),
        ),
    }
}

fn stale(pool: &Pool) -> Error {
    let [present, absent] = [true, false].map(|is_online| names(pool, |it| it.is_online() == is_online).join(", "));
    let hint = if absent.is_empty() { absent } else { format!("; newer data may be on {absent}") };
    let message = format!(
        "the members present are older than the pool as last seen from this folder (they are {present}){hint}. {WAYS_OUT}"
    );
    Error::refused(Refusal::Stale, message)
}
