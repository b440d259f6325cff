//! Starts the four managers from what is on the disks.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use holdfast_format::Record;

use crate::cache::Cache;
use crate::coordinator::{Below, Coordinator};
use crate::disk::{Link, Shelf};
use crate::env::Env;
use crate::open::{Opened, inspect};
use crate::parity::{self, Parity};
use crate::planted::planted;
use crate::runtime::{Neighbour, Scope};
use crate::volumes::{Checkpoint, Volumes};
use crate::{Death, Error, Result, Target};

/// One generation of the managers. They share a scope: when one dies, all do.
pub(crate) struct Managers {
    pub coordinator: Neighbour<Coordinator>,
    cache: Neighbour<Cache>,
    pub volumes: Neighbour<Volumes>,
    pub parity: Neighbour<Parity>,
    /// The checkpoint that they started from.
    pub start: Checkpoint,
    pub change_token: u64,
    /// The writes found in the log.
    pub logged: Vec<Arc<Record>>,
    /// Why they only read.
    pub halted: Option<Error>,
}

impl Managers {
    pub fn doom(&self, target: &Target, death: Death, after_messages: u32) {
        match target {
            Target::Coordinator => self.coordinator.doom(death, after_messages),
            Target::Cache => self.cache.doom(death, after_messages),
            Target::Volumes => self.volumes.doom(death, after_messages),
            Target::Parity => self.parity.doom(death, after_messages),
            Target::Disk(_) => unreachable!("a disk is no manager"),
        }
    }
}

/// Recovers as after a crash, and replays the writes that the keeper still holds. With a `veto`, it only reads.
pub(super) async fn recover(
    env: Rc<Env>,
    shelf: Rc<Shelf>,
    scope: Rc<Scope>,
    held: Vec<Arc<Record>>,
    veto: Option<Error>,
) -> Result<Box<Managers>> {
    let links: Vec<Link> = shelf.bays().iter().filter_map(|bay| bay.link()).collect();
    join_all(links.iter().map(Link::fence)).await;
    let is_first = env.memory().claim.is_none();
    let mut opened = inspect(&env, &shelf, &scope).await?;
    if is_first && !env.options.read_only && opened.serve_notice(&env).await {
        opened = inspect(&env, &shelf, &scope).await?;
    }
    let logged: Vec<Arc<Record>> = std::mem::take(&mut opened.replay).into_iter().map(Arc::new).collect();
    let held = held.into_iter().filter(|_| !planted("no-replay"));
    let mut replay: Vec<Arc<Record>> =
        held.chain(logged.iter().cloned()).filter(|record| record.lsn > opened.books.lsn).collect();
    replay.sort_by_key(|record| record.lsn);
    replay.dedup_by_key(|record| record.lsn);

    let halted = match opened.objection.take().or(veto) {
        objection if env.options.read_only => Some(objection.unwrap_or(Error::ReadOnly)),
        None => opened.claim(&env, replay.last().map_or(opened.books.lsn, |record| record.lsn)).await.err(),
        objection => objection,
    };
    let halted = match halted {
        Some(why) if is_first && !env.options.read_only => return Err(why),
        Some(Error::Refused { message, .. }) => Some(Error::Unavailable(message)),
        halted => halted,
    };
    opened.parity.state().halted = halted.clone();
    opened.eject_rejects();
    if is_first && opened.parity.state().seats.iter().all(|seat| seat.is_online()) {
        let members = opened.parity.state().links();
        for bay in shelf.bays().into_iter().filter(|bay| members.iter().all(|link| link.bay != bay.id)) {
            shelf.close(bay.id, Duration::ZERO).await;
        }
    }

    let Opened { parity: parity_state, books, .. } = opened;
    let seated = parity_state.state().links();
    let (limits, change_token) = (parity_state.state().limits(), books.change_token);
    let space = books.space(limits);
    parity_state.start(space.used, space.promised);
    let parity = Neighbour::start(parity_state, &scope);
    // Disks may have come and gone since they were looked at.
    let current: Vec<Link> = shelf.bays().iter().filter_map(|bay| bay.link()).collect();
    seated
        .iter()
        .filter(|link| !current.contains(link))
        .for_each(|link| parity.tell(parity::Message::DiskDown(link.clone())));
    current
        .into_iter()
        .filter(|link| !seated.contains(link))
        .for_each(|link| parity.tell(parity::Message::DiskUp(link)));

    let volumes = Volumes::new(env.clone(), scope.clone(), parity.clone(), books, limits);
    let start = volumes.checkpoint();
    let volumes = Neighbour::start(volumes, &scope);
    let cache = Neighbour::start(Cache::new(env.clone(), scope.clone(), volumes.clone()), &scope);
    let below = Below { cache: cache.clone(), volumes: volumes.mailbox(), parity: parity.mailbox() };
    let coordinator =
        Neighbour::start(Coordinator::new(env, scope.clone(), below, start.clone(), replay, halted.clone()), &scope);
    Ok(Box::new(Managers { coordinator, cache, volumes, parity, start, change_token, logged, halted }))
}
