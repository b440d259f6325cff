//! The first step of opening: is there a pool on the listed disks, and is it the one that is meant?

use std::time::Duration;

use futures_util::future::join_all;
use holdfast_device::Mode;
use holdfast_format::{Member, PoolId, checksum};

use super::survey::{Probed, check_usable, elect, identify, survey, take_back_hint};
use super::{Attempt, Managers, Restart, create, recover};
use crate::api::{DiskSpec, Error, Refusal, Result};
use crate::disk::Registry;
use crate::protocol::Env;

const RETRY_EVERY: Duration = Duration::from_millis(500);

/// Opens or creates the pool. While disks are silent it is not refused for lack of them, since they may be spinning up.
pub(crate) async fn open(attempt: Attempt, seed: [u8; 32]) -> Result<Box<Managers>> {
    let env = &attempt.env;
    loop {
        let opened = match prepare(env, &attempt.registry, seed).await {
            Ok(()) => recover(attempt.clone(), Restart::default()).await,
            Err(why) => Err(why),
        };
        let may_pass = matches!(
            opened,
            Err(Error::Refused {
                reason: Refusal::NoPool | Refusal::BadDisk | Refusal::TooFewMembers | Refusal::Stale | Refusal::Damaged,
                ..
            })
        );
        if !may_pass || !env.has_silent_disk() || env.now().0 >= env.long_patience() {
            return opened;
        }
        tokio::time::sleep(RETRY_EVERY).await;
    }
}

/// Opens the listed disks, and creates the pool if they hold none.
async fn prepare(env: &Env, registry: &Registry, seed: [u8; 32]) -> Result<()> {
    let options = &env.options;
    let mode = if options.read_only { Mode::Read } else { Mode::Write };
    let unopened = options.disks.iter().filter(|disk| registry.at(&disk.location).is_none());
    join_all(unopened.map(|disk| registry.add(disk.clone(), mode))).await;
    let probed = survey(registry, &[], &options.take_back).await;
    check_usable(options, registry, &probed).await?;
    let listing = || {
        probed.iter().map(|it| format!("`{}`: {}", it.disk.spec().name, it.complaint())).collect::<Vec<_>>().join("; ")
    };
    match (identify(options, &probed), options.last_seen) {
        (Some(pool), Some(seen)) if pool.0 != seen.pool_id && !options.force => {
            let message =
                "these disks hold another pool than the one last opened from this folder; `up --force` opens it";
            Err(Error::refused(Refusal::Foreign, message.to_owned()))
        }
        (Some(pool), _) => {
            // A member that is found this way may hold a newer root, which names yet another.
            let mut probed = probed;
            while open_unlisted(env, registry, pool, &probed, mode).await? {
                probed = survey(registry, &[], &options.take_back).await;
            }
            Ok(())
        }
        (None, Some(_)) if !options.force => {
            let message = format!(
                "no member of the pool last opened from this folder is here ({}). Bring them back; `up --force` creates \
                 a new, empty pool{}",
                listing(),
                take_back_hint(&probed)
            );
            Err(Error::refused(Refusal::TooFewMembers, message))
        }
        (None, _) if options.create && !options.read_only => create::create(env, registry, &probed, seed).await,
        (None, _) => Err(Error::refused(
            Refusal::NoPool,
            format!("there is no pool yet ({}); `holdfast up` creates it", listing()),
        )),
    }
}

/// Opens the members that a command has added and the topology does not list yet. Says whether there were any.
async fn open_unlisted(env: &Env, registry: &Registry, pool: PoolId, probed: &[Probed], mode: Mode) -> Result<bool> {
    let root = elect(pool, probed, env.options.prefer.as_ref(), &[])?.root;
    let is_seen = |id| probed.iter().any(|it| it.copies_of(pool).is_some_and(|copies| copies.label.member == id));
    // Where the topology gives the name another path, the operator has moved the disk or copied the pool,
    // unless that path is the disk's predecessor.
    let is_moved = |member: &Member| {
        let is_former = |disk: &DiskSpec| member.former_paths.contains(&checksum(disk.location.as_bytes()));
        probed
            .iter()
            .any(|it| it.disk.spec().name == member.name && !is_former(it.disk.spec()) && it.copies_of(pool).is_none())
    };
    let mut has_opened = false;
    for member in root.members.iter().filter(|member| !is_seen(member.id) && !is_moved(member)) {
        if let Some(location) = member.location.clone().filter(|location| registry.at(location).is_none()) {
            registry.add(DiskSpec::new(&member.name, location), mode).await;
            has_opened = true;
        }
    }
    Ok(has_opened)
}
