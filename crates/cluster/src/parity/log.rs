//! Writes a record of the log to as many members as make it durable.

use std::sync::Arc;

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{Changes, LogRecord, Lsn, MemberId, Record};
use holdfast_pool::model::logging;

use super::Parity;
use crate::protocol::Step;
use crate::protocol::parity::Logged;

pub(super) async fn log(parity: &Parity, records: Vec<Arc<Record>>) -> Logged {
    let can_log = !parity.is_halted() && logging::can_log(&parity.pool());
    let Some(last) = records.last().filter(|_| can_log).map(|record| record.lsn) else { return Logged::Declined };
    let record = LogRecord { records: records.iter().map(|it| Record::clone(it)).collect() };
    let bytes = Bytes::from(record.encode(parity.pool().terms.root.log_id));
    let Some((offset, holders)) = parity.update(|pool| logging::place_writes(pool, last, bytes.len() as u64)) else {
        return Logged::Declined;
    };
    if !write_copies(parity, offset, vec![bytes], holders).await {
        return Logged::Declined;
    }
    parity.env.stats().log_records += 1;
    Logged::Durable { crowded: parity.pool().log.is_crowded() }
}

/// Says whether the checkpoint is durable. If not, it has to write roots, which make any copy of its record void.
pub(super) async fn log_checkpoint(parity: &Parity, changes: &Changes, lsn: Lsn) -> bool {
    // A kill that waits for the roots gets them.
    let is_wanted = !parity.is_halted() && !parity.breakpoints.is_set(Step::BetweenRoots);
    let Some(record) = logging::checkpoint_record(&parity.pool(), changes, lsn).filter(|_| is_wanted) else {
        return false;
    };
    let bytes = Bytes::from(record.encode(parity.pool().terms.root.log_id));
    let Some(place) = parity.update(|pool| logging::place_checkpoint(pool, bytes.len() as u64)) else { return false };
    let (offset, buffers) = (parity.pool().log.offset(place.position), vec![bytes; place.repeats]);
    // A disk that has gone meanwhile may have to be marked stale, and only a new term's root can leave it out.
    if !write_copies(parity, offset, buffers, place.holders).await || !logging::can_log(&parity.pool()) {
        return false;
    }
    parity.update(|pool| logging::checkpoint_logged(pool, record, place.position, parity.env.now()));
    true
}

async fn write_copies(parity: &Parity, offset: u64, buffers: Vec<Bytes>, holders: Vec<MemberId>) -> bool {
    let op = Op::Write { offset, buffers, durable: true, uncached: true };
    let write = |member| parity.sync(member, parity.link_of(member).expect("the log's holders are online"), op.clone());
    let mut is_durable = true;
    for write in holders.into_iter().map(write).collect::<Vec<_>>() {
        is_durable &= write.await.is_ok();
    }
    is_durable
}
