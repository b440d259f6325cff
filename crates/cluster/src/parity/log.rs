//! Writes a record of the small-flush log to as many members as make it durable.

use std::sync::Arc;

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{LogRecord, Record};
use holdfast_pool::model::checkpoint;

use super::Parity;
use crate::protocol::parity::Logged;

pub(super) async fn log(parity: &Parity, records: Vec<Arc<Record>>) -> Logged {
    let can_log = !parity.is_halted() && checkpoint::can_log(&parity.pool());
    let Some(last) = records.last().filter(|_| can_log).map(|record| record.lsn) else { return Logged::Declined };
    let record = LogRecord { records: records.iter().map(|it| Record::clone(it)).collect() };
    let bytes = Bytes::from(record.encode(parity.pool().terms.root.log_id));
    let Some((offset, holders)) = parity.update(|pool| checkpoint::place_log_record(pool, last, bytes.len() as u64))
    else {
        return Logged::Declined;
    };
    let op = Op::Write { offset, buffers: vec![bytes], durable: true, uncached: true };
    let write = |member| parity.sync(member, parity.link_of(member).expect("the log's holders are online"), op.clone());
    let mut is_durable = true;
    for write in holders.into_iter().map(write).collect::<Vec<_>>() {
        is_durable &= write.await.is_ok();
    }
    if !is_durable {
        return Logged::Declined;
    }
    parity.env.stats().log_records += 1;
    Logged::Durable { crowded: parity.pool().log.is_crowded() }
}
