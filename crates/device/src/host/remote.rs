//! An NBD export as a disk.

use std::cell::Cell;
use std::io::ErrorKind;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, join_all};
use holdfast_nbd::{Client, ClientError, ClientTls, Errno, ExportInfo, Target, Uri};

use super::export_lock::ExportLock;
use super::{failed, on_own_thread, while_busy};
use crate::{Completion, Device, DeviceError, Mode, Op, OpenError, Traits};

const DEPTH: usize = 16;
const BLOCK_BYTES: usize = 4096;
const TRIM_BYTES: u64 = 1 << 30;

pub struct RemoteDevice(Rc<Connection>);

/// Each operation holds it, so the export stays locked until the last has ended.
struct Connection {
    client: Client,
    /// The longest request, in whole blocks.
    part_bytes: usize,
    /// The failure of a durable write. A server may report a lost write only once, so the next flush fails with it.
    unreported: Cell<Option<DeviceError>>,
    _lock: ExportLock,
}

impl RemoteDevice {
    pub async fn open(Target { uri, tls }: Target, mode: Mode) -> Result<Self, OpenError> {
        let tls = match tls {
            Some(tls) => {
                let loaded = on_own_thread(move || ClientTls::load(&tls.certificates, &tls.hostname));
                Some(loaded.await.map_err(failed)?.map_err(failed)?)
            }
            None => None,
        };
        let locked = on_own_thread(move || while_busy(|| ExportLock::acquire(&uri, mode)));
        let (lock, aliases) = locked.await.map_err(failed)??;
        let client = connect(&aliases, tls.as_ref()).await?;
        check_fitness(client.info(), mode.is_writable()).map_err(failed)?;
        let part_bytes = client.info().max_payload_bytes / BLOCK_BYTES * BLOCK_BYTES;
        Ok(Self(Rc::new(Connection { client, part_bytes, unreported: Cell::new(None), _lock: lock })))
    }

    fn read(&self, offset: u64, length: usize) -> Completion {
        let connection = self.0.clone();
        let Connection { client, part_bytes, .. } = &*connection;
        let part = |start: usize| client.read(offset + start as u64, (length - start).min(*part_bytes));
        let parts = join_all((0..length).step_by(*part_bytes).map(part));
        Box::pin(async move {
            let mut parts = parts.await.into_iter().collect::<Result<Vec<_>, _>>().map_err(device_error)?;
            drop(connection);
            Ok(if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() })
        })
    }

    fn write(&self, offset: u64, buffers: Vec<Bytes>, durable: bool) -> Completion {
        let connection = self.0.clone();
        let Connection { client, part_bytes, .. } = &*connection;
        let fua = durable && client.info().can_fua;
        let parts = split(buffers, *part_bytes).into_iter().zip((offset..).step_by(*part_bytes));
        let parts = join_all(parts.map(|(part, at)| client.write_vectored(at, part, fua)));
        Box::pin(async move {
            // Every part is awaited, even after one has failed, so that none lands after the completion.
            let mut outcome = parts.await.into_iter().collect::<Result<(), _>>().map_err(device_error);
            let mut synced = fua;
            if durable && !fua && outcome.is_ok() {
                (outcome, synced) = (connection.client.flush().await.map_err(device_error), true);
            }
            if let (Err(error), true) = (&outcome, synced) {
                connection.unreported.set(Some(error.clone()));
            }
            outcome.map(|()| Bytes::new())
        })
    }

    fn discard(&self, offset: u64, length: u64) -> Completion {
        let (connection, end) = (self.0.clone(), offset + length);
        let part = |at: u64| connection.client.trim(at, TRIM_BYTES.min(end - at) as u32);
        let parts = join_all((offset..end).step_by(TRIM_BYTES as usize).map(part));
        Box::pin(async move {
            let outcome = parts.await.into_iter().collect::<Result<(), _>>();
            drop(connection);
            outcome.map(|()| Bytes::new()).map_err(device_error)
        })
    }

    fn flush(&self) -> Completion {
        let connection = self.0.clone();
        let flushed = connection.client.flush();
        Box::pin(async move {
            let outcome = flushed.await.map_err(device_error);
            let earlier = connection.unreported.take();
            outcome.and(earlier.map_or(Ok(Bytes::new()), Err))
        })
    }
}

impl Device for RemoteDevice {
    fn size(&self) -> u64 {
        self.0.client.size()
    }

    fn depth(&self) -> usize {
        DEPTH
    }

    fn submit(&self, op: Op) -> Completion {
        match op {
            Op::Read { offset, length, .. } => self.read(offset, length),
            Op::Write { offset, buffers, durable, .. } => self.write(offset, buffers, durable),
            Op::Flush => self.flush(),
            Op::Discard { offset, length } => self.discard(offset, length),
            Op::Allocate { .. } => Box::pin(std::future::ready(Err(DeviceError::Io("NBD cannot allocate".into())))),
        }
    }

    fn traits(&self) -> Traits {
        Traits { can_discard: self.0.client.info().can_trim, ..Traits::default() }
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        Box::pin(std::future::ready(self.0.client.failure().map(device_error).map_or(Ok(self.size()), Err)))
    }
}

/// Tries each address until one has a server.
async fn connect(aliases: &[Uri], tls: Option<&ClientTls>) -> Result<Client, OpenError> {
    let mut failure = OpenError::Absent;
    for uri in aliases {
        let connected = match tls {
            Some(tls) => Client::connect_tls(uri, tls).await,
            None => Client::connect(uri).await,
        };
        match connected {
            Ok(client) => return Ok(client),
            // The next address may have no server, and that would hide what is wrong with a certificate.
            Err(error @ ClientError::Connect { kind: ErrorKind::InvalidData, .. }) if tls.is_some() => {
                return Err(failed(error));
            }
            Err(error @ ClientError::Connect { .. }) => failure = failed(error),
            Err(error) => return Err(failed(error)),
        }
    }
    Err(failure)
}

fn check_fitness(info: ExportInfo, writable: bool) -> Result<(), &'static str> {
    if info.alignment_bytes > BLOCK_BYTES || info.max_payload_bytes < BLOCK_BYTES {
        Err("its server does not accept requests of 4 KiB")
    } else if writable && info.read_only {
        Err("its server exports it read-only")
    } else if writable && !info.can_flush {
        Err("its server does not offer flush, so no write to it could be made durable")
    } else {
        Ok(())
    }
}

/// Regroups buffers into parts of `part_bytes`, and a last one of the rest, without copying.
fn split(buffers: Vec<Bytes>, part_bytes: usize) -> Vec<Vec<Bytes>> {
    let (mut parts, mut part, mut room) = (Vec::new(), Vec::new(), part_bytes);
    for mut buffer in buffers {
        while buffer.len() >= room {
            part.push(buffer.split_to(room));
            parts.push(std::mem::take(&mut part));
            room = part_bytes;
        }
        room -= buffer.len();
        part.push(buffer);
    }
    parts.extend((room < part_bytes).then_some(part));
    parts
}

fn device_error(error: ClientError) -> DeviceError {
    match error {
        ClientError::Failed(Errno::NoSpace) => DeviceError::Full,
        ClientError::Failed(errno) if errno != Errno::Shutdown => DeviceError::Io(format!("the server says: {errno}")),
        _ => DeviceError::Gone(error.to_string()),
    }
}
