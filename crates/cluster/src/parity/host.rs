//! Keeps the members' reserves on their host filled, and gives the space of freed slabs back.
//!
//! A discard is sent at the instant that the model hands out its rows. They are free then, so no root needs them, and
//! the disk actor keeps a later write to them behind the discard. None is sent before an opening's root is anchored.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use holdfast_device::Op;
use holdfast_format::{BLOCK_BYTES, MemberId, Slab};
use holdfast_pool::members::{Age, MemberState, Rows, Slabs};
use holdfast_pool::model::host;
use tokio::time::{Instant, sleep, timeout};

use super::Parity;
use crate::api::Error;
use crate::protocol::Pace;
use crate::protocol::disk::{DiskError, Patience};
use crate::protocol::parity::{Claimant, HostRoom};

/// A freed slab is discarded when it has stayed free for one or two of these.
const AGING: Duration = Duration::from_secs(5);
/// What a stop spends on discarding.
const CLOSING: Duration = Duration::from_secs(2);
/// Discards grow from the first length to the longest, for as long as each is answered this soon.
const QUICK: Duration = Duration::from_millis(50);
const FIRST_DISCARD_ROWS: u64 = 4096;
const LONGEST_DISCARD_ROWS: u64 = 1 << 18;
/// The reserve is not filled in smaller steps than this.
const LEAST_STEP_ROWS: u64 = 16;
/// The floor of the reserve is asked for in this many parts.
const FLOOR_STEPS: u64 = 8;
const FREED: [Age; 3] = [Age::Old, Age::Aging, Age::Fresh];

/// Sends an operation on the rows that `pick` takes from a member, if it is in use and there are any.
fn send(
    parity: &Parity,
    id: MemberId,
    pick: impl FnOnce(&mut MemberState) -> Option<Rows>,
    op: fn(u64, u64) -> Op,
) -> Option<impl Future<Output = (Rows, Result<(), DiskError>)>> {
    let link = parity.link_of(id).filter(|_| !parity.is_halted())?;
    let (rows, first) = parity.update(|pool| {
        let member = pool.members.by_id_mut(id).filter(|member| member.is_writable() && pool.terms.has_anchored())?;
        Some((pick(member)?, member.label.offset(Slab(0), 0)))
    })?;
    let op = op(first + rows.start * BLOCK_BYTES, (rows.end - rows.start) * BLOCK_BYTES);
    // A write waits for a discard of its range, and would fail if that were abandoned.
    let patience = if matches!(op, Op::Discard { .. }) { Patience::Long } else { Patience::Usual };
    let outcome = link.submit(op, patience);
    Some(async move {
        let result = outcome.await.result.map(drop);
        if result == Err(DiskError::Offline) {
            parity.lose(&link);
        }
        (rows, result)
    })
}

/// Says whether there were rows to discard. A failure only leaves their space with the host.
async fn discard(parity: &Parity, id: MemberId, pick: impl FnOnce(&mut Slabs) -> Option<Rows>) -> bool {
    let can_discard = parity.link_of(id).is_some_and(|link| link.traits.can_discard);
    let pick = |member: &mut MemberState| pick(&mut member.slabs).filter(|_| can_discard);
    let Some(sent) = send(parity, id, pick, |offset, length| Op::Discard { offset, length }) else { return false };
    let _ = sent.await;
    true
}

fn member_ids(parity: &Parity) -> Vec<MemberId> {
    parity.pool().members.iter().map(MemberState::id).collect()
}

/// Discards all the rows of these ages on every member. If `is_paced`, it yields to clients.
async fn discard_all(parity: &Parity, ages: &[Age], is_paced: bool) {
    let discard_on = async |id| {
        let (mut most_rows, mut pace, mut began) = (FIRST_DISCARD_ROWS, Pace::new(&parity.env), Instant::now());
        while discard(parity, id, |slabs| slabs.take_discardable(ages, most_rows)).await {
            most_rows =
                if began.elapsed() < QUICK { LONGEST_DISCARD_ROWS.min(2 * most_rows) } else { FIRST_DISCARD_ROWS };
            if is_paced {
                sleep(pace.rest(&parity.env)).await;
            }
            pace.begin();
            began = Instant::now();
        }
    };
    join_all(member_ids(parity).into_iter().map(discard_on)).await;
}

/// Gives the host about so many rows, for a write to this member that it has refused. Says whether there were any.
pub(super) async fn give_room(parity: &Parity, member: MemberId, rows: u64) -> bool {
    let is_sparse = |id: &MemberId| parity.pool().members.by_id(*id).is_some_and(|it| it.is_sparse);
    // The others may share its host.
    let others = member_ids(parity).into_iter().filter(|&id| id != member).filter(is_sparse);
    for id in [member].into_iter().chain(others) {
        if discard(parity, id, |slabs| slabs.take_for_room(rows)).await {
            return true;
        }
    }
    false
}

/// Has the host set more rows aside for a member. Yields the member if the host refuses.
async fn allocate(parity: &Parity, id: MemberId, most_rows: u64) -> Option<MemberId> {
    let pick = |member: &mut MemberState| {
        let rows = member.slabs.next_to_reserve(member.label.slabs(), most_rows)?;
        member.slabs.begin_reserving(rows.clone());
        Some(rows)
    };
    let (rows, result) = send(parity, id, pick, |offset, length| Op::Allocate { offset, length })?.await;
    // A host that cannot set space aside at all must not keep clients from writing.
    let is_granted = result != Err(DiskError::Full);
    parity.update(|pool| pool.members.by_id_mut(id).map(|member| member.slabs.end_reserving(rows, is_granted)));
    (!is_granted).then_some(id)
}

/// Gets each member the part of its reserve that deleting needs. What an earlier opening had set aside is granted even
/// by a full host. The steps are small, because the rows of one that is refused are given back.
async fn secure_floors(parity: &Parity) {
    let (floor, mut refused) = (host::floor_rows(&parity.pool()), Vec::new());
    for _ in 0..FLOOR_STEPS {
        let poor = host::below(&parity.pool(), floor).into_iter().filter(|(id, _)| !refused.contains(id));
        let asked = poor.map(|(id, missing)| allocate(parity, id, missing.min(floor.div_ceil(FLOOR_STEPS))));
        let answers = join_all(asked).await;
        if answers.is_empty() {
            break;
        }
        refused.extend(answers.into_iter().flatten());
    }
}

/// Fills the reserves evenly, since the poorest member decides what may be written.
async fn fill_reserves(parity: &Parity) {
    secure_floors(parity).await;
    let (mut step, mut refused, mut has_levelled) = (u64::MAX, None, false);
    while !parity.is_halted() {
        let (level, wanted) = (host::level(&parity.pool()), host::wanted_rows(&parity.pool()));
        let Some(level) = level.filter(|&level| level < wanted) else {
            refused = None;
            break;
        };
        step = step.min(wanted - level);
        let poor = host::below(&parity.pool(), level + step);
        let refusals = join_all(poor.into_iter().map(|(id, missing)| allocate(parity, id, missing))).await;
        let Some(member) = refusals.into_iter().flatten().next() else {
            step = step.saturating_mul(2);
            continue;
        };
        refused = Some(member);
        parity
            .update(|pool| host::shrink_reserves(pool, host::level(pool).unwrap_or(level).max(host::floor_rows(pool))));
        discard_all(parity, &FREED, false).await;
        if !std::mem::replace(&mut has_levelled, true) {
            // What was freed before this opening may be all that the host lacks.
            discard_all(parity, &[Age::Unknown], false).await;
        } else if step <= LEAST_STEP_ROWS {
            break;
        } else {
            step /= 4;
        }
    }
    parity.update(|pool| host::filled(pool, refused));
}

pub(super) async fn reserve(parity: &Parity, claimant: Claimant, blocks: u64) -> (HostRoom, Option<Error>) {
    parity.update(|pool| host::claim(pool, claimant, blocks));
    fill_reserves(parity).await;
    let refused = host::refused(&parity.pool()).map(|member| (member.id(), member.record.name.clone()));
    if let Some((member, _)) = refused.as_ref().filter(|_| claimant == Claimant::Cleaner && blocks > 0) {
        parity.update(|pool| host::keep_waiting(pool, *member));
    }
    parity.host_work_due.notify_one();
    (host::room(&parity.pool()), refused.map(|(_, disk)| Error::HostFull { disk }))
}

/// Asks the host again, if something waits for it.
pub(super) async fn ask_again(parity: &Parity) {
    if is_waiting(parity) {
        fill_reserves(parity).await;
    }
}

fn is_waiting(parity: &Parity) -> bool {
    let pool = parity.pool();
    host::refused(&pool).or(host::blocks_work(&pool)).is_some()
}

pub(super) async fn discard_freed(parity: &Parity) {
    parity.update(|pool| host::shrink_reserves(pool, host::wanted_rows(pool)));
    if parity.env.options.discard {
        let _ = timeout(CLOSING, discard_all(parity, &FREED, false)).await;
    }
}

/// Ends when the pool halts. It sends nothing once the pool has been quiet for a few seconds, so that disks can sleep.
pub(super) async fn tend(parity: Rc<Parity>) {
    let discards = parity.env.options.discard;
    let can_discard = |member: &MemberState| {
        let link = parity.link_of(member.id()).filter(|_| discards && member.is_writable());
        link.is_some_and(|link| link.traits.can_discard) && member.slabs.has_discardable()
    };
    while !parity.is_halted() {
        if !is_waiting(&parity) && !parity.pool().members.iter().any(can_discard) {
            parity.host_work_due.notified().await;
        }
        sleep(AGING).await;
        ask_again(&parity).await;
        parity.update(|pool| {
            host::shrink_reserves(pool, host::wanted_rows(pool));
            pool.members.iter_mut().for_each(|member| member.slabs.age());
        });
        if discards {
            discard_all(&parity, &[Age::Old, Age::Unknown], true).await;
        }
    }
}
