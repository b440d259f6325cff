//! Claims the pool, and starts the managers from what is on the disks.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use holdfast_format::{Lsn, OwnerStamp, Record, Root};
use holdfast_pool::planted;
use tokio::time::Instant;

use super::inspect::{Inspected, inspect};
use super::{Attempt, replay};
use crate::api::{Error, Result};
use crate::cache::Cache;
use crate::coordinator::{Below, Coordinator, Start};
use crate::labels::{Copies, erase_other_use, stamp_member};
use crate::parity::publish;
use crate::protocol::disk::Link;
use crate::protocol::volumes::Checkpoint;
use crate::protocol::{Env, Severity, cache, coordinator, parity, volumes};
use crate::runtime::{Peer, Scope};
use crate::volumes::Volumes;

/// Each reading of the stamp costs a hard disk two seeks.
const ROTATING_LEASE_MS: u16 = 2000;

/// One generation of the managers. They share a scope, so when one dies all do. The cache is the coordinator's.
pub(crate) struct Managers {
    pub coordinator: coordinator::Peer,
    pub volumes: volumes::Peer,
    pub parity: parity::Peer,
    /// The checkpoint that they started from.
    pub start: Checkpoint,
    pub change_token: u64,
    /// The writes found in the log and the replay ring.
    pub logged: Vec<Arc<Record>>,
    /// Why they only read.
    pub halted: Option<Error>,
}

/// What the supervisor has kept from the generations before.
#[derive(Default)]
pub(crate) struct Restart {
    /// The writes that no checkpoint is known to have.
    pub replay: Vec<Arc<Record>>,
    /// Why the new managers must only read.
    pub veto: Option<Error>,
    /// Since when the pool has been unable to write.
    pub stalled_since: Option<Instant>,
}

/// Recovers as after a crash, and replays the writes that the supervisor still holds.
pub(crate) async fn recover(attempt: Attempt, restart: Restart) -> Result<Box<Managers>> {
    let (env, must_claim) = (&attempt.env, attempt.is_first() && !attempt.env.options.read_only);
    join_all(attempt.registry.links().iter().map(Link::fence)).await;
    let mut found = inspect(&attempt).await?;
    // The process that had the pool last never closed it, and may only be frozen. It looks at the stamps before it
    // writes, unless it has done so within the lease.
    if must_claim && found.objection.is_none() && found.parity.pool().terms.root.log_id != 0 {
        stamp_members(env, &found).await;
        let lease_ms = found.parity.pool().terms.root.lease_ms.max(Root::LEAST_LEASE_MS);
        tokio::time::sleep(Duration::from_millis(lease_ms.into())).await;
        found = inspect(&attempt).await?;
    }
    let is_opening = attempt.is_first() && (found.objection.is_none() || env.options.read_only);
    if let Some(rings) = attempt.rings.as_deref().filter(|_| is_opening) {
        replay::add_ring(env, rings, &found.parity, &mut found.replay).await;
    }
    let logged: Vec<Arc<Record>> = std::mem::take(&mut found.replay).into_iter().map(Arc::new).collect();
    let held = restart.replay.into_iter().filter(|_| !planted("no-replay"));
    let mut replay: Vec<Arc<Record>> =
        held.chain(logged.iter().cloned()).filter(|record| record.lsn > found.volumes.lsn).collect();
    replay.sort_by_key(|record| record.lsn);
    replay.dedup_by_key(|record| record.lsn);

    let halted = match found.objection.take().or(restart.veto) {
        objection if env.options.read_only => Some(objection.unwrap_or(Error::ReadOnly)),
        None => claim(env, &found, replay.last().map_or(found.volumes.lsn, |record| record.lsn)).await.err(),
        objection => objection,
    };
    let halted = match halted {
        Some(why) if must_claim => return Err(why),
        Some(Error::Refused { message, .. }) => Some(Error::Unavailable(message)),
        halted => halted,
    };
    found.parity.take_charge(halted.clone());
    for member in found.parity.pool().members.iter().filter(|member| must_claim && member.record.is_suspect()) {
        let text = format!("{} has been damaged, and is suspect until a scrub has checked it", member.title());
        env.event(Severity::Warning, text);
    }
    for (link, why) in found.disks.rejects.drain(..) {
        link.eject(why);
    }
    let members: Vec<Link> = found.disks.members.iter().map(|(link, _)| link.clone()).collect();
    if attempt.is_first() && found.parity.pool().members.iter().all(|member| member.is_online()) {
        for disk in attempt.registry.disks() {
            if members.iter().all(|link| link.location != disk.spec().location) {
                attempt.registry.close(&disk, Duration::ZERO).await;
            }
        }
    }

    let change_token = found.volumes.change_token;
    let (parity, volumes, checkpoint) = start_lower_managers(&attempt, found, &members);
    let start_cache = {
        let (env, volumes) = (env.clone(), volumes.clone());
        move |scope: &Rc<Scope>| {
            let cache = Cache::new(env.clone(), scope.clone(), volumes.clone());
            cache::Peer::start(cache.clone(), cache, scope)
        }
    };
    let below = Below { start_cache: Box::new(start_cache), volumes: volumes.mailbox(), parity: parity.mailbox() };
    let stalled_since = restart.stalled_since;
    let start = Start { checkpoint: checkpoint.clone(), replay, halted: halted.clone(), stalled_since };
    let coordinator = Coordinator::new(env.clone(), attempt.scope.clone(), below, start);
    let coordinator = coordinator::Peer::start(coordinator.clone(), coordinator, &attempt.scope);
    Ok(Box::new(Managers { coordinator, volumes, parity, start: checkpoint, change_token, logged, halted }))
}

fn start_lower_managers(
    Attempt { env, registry, scope, breakpoints, .. }: &Attempt,
    Inspected { parity, volumes: state, .. }: Inspected,
    members: &[Link],
) -> (parity::Peer, volumes::Peer, Checkpoint) {
    let limits = parity.pool().space().limits();
    let space = state.space(limits, 0);
    parity.update(|pool| (pool.sizing.used_blocks, pool.sizing.promised_blocks) = (space.used, space.promised));
    parity.start_tending();
    let parity: parity::Peer = Peer::start(parity.clone(), parity as Rc<dyn parity::Shortcut>, scope);
    // Disks may have come and gone since they were looked at.
    let current = registry.links();
    for link in members.iter().filter(|link| !current.contains(link)) {
        parity.tell(parity::Message::DiskDown(link.clone()));
    }
    for link in current.into_iter().filter(|link| !members.contains(link)) {
        parity.tell(parity::Message::DiskUp(link));
    }
    let volumes = Volumes::new(env.clone(), scope.clone(), parity.clone(), state, limits, breakpoints.clone());
    let checkpoint = volumes.checkpoint();
    (parity, volumes::Peer::start(volumes.clone(), volumes, scope), checkpoint)
}

async fn stamp_members(env: &Env, found: &Inspected) {
    let root = found.parity.update(|pool| {
        let stamp = &mut pool.terms.root.stamp;
        if stamp.owner != env.owner {
            *stamp = OwnerStamp { openings: stamp.openings + 1, owner: env.owner };
        }
        pool.terms.root.clone()
    });
    let stamp = async |(link, copies): &(Link, Box<Copies>)| {
        if copies.other_use.is_some() {
            erase_other_use(link, copies).await?;
        }
        stamp_member(link, copies, &root).await
    };
    // A member that fails this goes offline, which publishing then finds out.
    join_all(found.disks.members.iter().map(stamp)).await;
}

/// Makes this process the pool's writer. The log on the disks is kept until a checkpoint reaches `replay_end`.
async fn claim(env: &Env, found: &Inspected, replay_end: Lsn) -> Result<()> {
    stamp_members(env, found).await;
    let is_long = env.has_rotating_disk() || env.lease.get().as_millis() > Root::LEAST_LEASE_MS.into();
    let lease_ms = if is_long { ROTATING_LEASE_MS } else { Root::LEAST_LEASE_MS };
    found.parity.update(|pool| {
        pool.terms.root.lease_ms = lease_ms;
        let holders = if replay_end > pool.terms.root.lsn { &pool.terms.voters[..] } else { &[] };
        pool.log.keep_until(replay_end, holders);
    });
    found.parity.take_charge(None);
    publish(&found.parity, None).await?;
    env.lease.set(Duration::from_millis(lease_ms.into()));
    Ok(())
}
