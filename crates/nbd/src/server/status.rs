//! Block status: the metadata contexts that a client has chosen, and the reply that has a chunk for each.

use bytes::{BufMut, Bytes};
use futures_util::TryFutureExt;
use futures_util::future::try_join_all;

use crate::wire::{self, Header, Request, chunk, command_flag};
use crate::{Answer, Bitmap, Errno, Export};

/// A client gets no more contexts than this.
pub const MOST_CONTEXTS: usize = 16;
/// A chunk stops after this many extents, and the client asks again.
const MOST_EXTENTS: usize = 4096;
pub const MOST_CHUNK_BYTES: usize = MOST_EXTENTS * 8;

/// Its id is its position in the client's choice, counted from 1.
pub enum MetaContext {
    Allocation,
    Bitmap(Box<dyn Bitmap>),
}

/// Lengths and their state flags.
pub type Runs = Vec<(u64, u32)>;

pub fn query(export: &dyn Export, contexts: &[MetaContext], offset: u64, length: u64) -> Answer<Vec<Runs>> {
    let query = |context: &MetaContext| -> Answer<Runs> {
        match context {
            MetaContext::Allocation => Box::pin(export.extents(offset, length).map_ok(|extents| {
                extents.iter().map(|it| (it.length, if it.hole { wire::HOLE_OF_ZEROS } else { 0 })).collect()
            })),
            MetaContext::Bitmap(bitmap) => Box::pin(
                bitmap.runs(offset, length).map_ok(|runs| runs.iter().map(|it| (it.length, it.dirty.into())).collect()),
            ),
        }
    };
    Box::pin(try_join_all(contexts.iter().map(query)))
}

/// Yields the first chunk's header, and all that follows it.
pub fn reply(request: &Request, contexts: &[Runs]) -> Result<(Header, Vec<Bytes>), Errno> {
    let (mut first, mut rest) = (None, Vec::new());
    for (id, runs) in (1u32..).zip(contexts) {
        let descriptors = descriptors(request, runs);
        if descriptors.is_empty() {
            return Err(Errno::Io);
        }
        let flags = if id as usize == contexts.len() { chunk::DONE } else { 0 };
        let header = Header::chunk(request.cookie, flags, chunk::BLOCK_STATUS, 4 + descriptors.len() as u32);
        match first {
            None => first = Some(header),
            Some(_) => rest.put_slice(header.as_bytes()),
        }
        rest.put_u32(id);
        rest.put_slice(&descriptors);
    }
    Ok((first.ok_or(Errno::Invalid)?, vec![rest.into()]))
}

fn descriptors(request: &Request, runs: &Runs) -> Vec<u8> {
    let most = if request.has(command_flag::ONE_EXTENT) { 1 } else { MOST_EXTENTS };
    let (mut remaining, mut descriptors) = (u64::from(request.length), Vec::new());
    for alike in runs.chunk_by(|a, b| a.1 == b.1).take(most) {
        let length = alike.iter().map(|run| run.0).fold(0, u64::saturating_add).min(remaining);
        if length == 0 {
            break;
        }
        remaining -= length;
        descriptors.put_u32(length as u32);
        descriptors.put_u32(alike[0].1);
    }
    descriptors
}
