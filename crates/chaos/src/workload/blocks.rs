//! A client that reads and writes blocks.

use std::ops::Range;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::Shelf;
use super::attachment::Attachment;
use crate::checker::{BLOCK, Edit};
use crate::pattern;
use crate::scenario::Mix;

/// Five edits of this size fit in the smallest batch.
const MAX_EDIT_BYTES: u64 = 32 << 10;

/// In the order of [`Mix::weights`].
#[derive(Clone, Copy)]
enum Kind {
    Read,
    Write,
    Fua,
    Flush,
    Trim,
    Batch,
    Extents,
    Zeros,
    LongTrim,
}

pub async fn serve(shelf: Rc<Shelf>, mut rng: ChaCha8Rng) {
    while shelf.pace(&mut rng).await {
        let mut images = shelf.all();
        images.retain(|image| image.trail.is_none());
        if rng.random_ratio(7, 8) {
            images.retain(|image| image.writable);
        }
        let Some(image) = images.choose(&mut rng) else { continue };
        let pipelined = if rng.random_ratio(1, 6) { rng.random_range(2..=4) } else { 1 };
        let requests: Vec<_> = (0..pipelined).map(|_| submit(&shelf, image, &mut rng)).collect();
        join_all(requests).await;
    }
}

fn submit<'a>(shelf: &Shelf, image: &'a Attachment, rng: &mut ChaCha8Rng) -> LocalBoxFuture<'a, ()> {
    let max_bytes = shelf.workload.max_request.0;
    let through = shelf.scene.write_through;
    let bytes = pick_range(image.size, max_bytes, rng);
    let kind = if image.writable { pick_kind(shelf.workload.mix.unwrap_or(Mix::USUAL), rng) } else { Kind::Read };
    let answer = match kind {
        Kind::Read => image.read(bytes),
        Kind::Extents => image.extents(bytes),
        Kind::Flush => return image.flush(),
        Kind::Write => image.write(image.edit(bytes, false), false, through),
        Kind::Fua => image.write(image.edit(bytes, false), true, true),
        Kind::Trim => {
            let bytes = if rng.random_ratio(1, 8) { pick_range(image.size, 8 * max_bytes, rng) } else { bytes };
            let fua = rng.random_ratio(1, 4);
            image.write(image.edit(bytes, true), fua, fua || through)
        }
        Kind::LongTrim => {
            let mut margin = || if rng.random() { 0 } else { rng.random_range(0..=image.size / 4) };
            let (bytes, fua) = (margin()..image.size - margin(), rng.random_ratio(1, 4));
            image.write(image.edit(bytes, true), fua, fua || through)
        }
        Kind::Batch => image.batch(pick_batch(image, max_bytes, rng), through),
        Kind::Zeros if rng.random_ratio(1, 4) => {
            let edits = pick_batch(image, max_bytes, rng).into_iter();
            image.batch(edits.map(|edit| with_zero_blocks(edit, rng)).collect(), through)
        }
        Kind::Zeros => {
            let fua = rng.random_ratio(1, 4);
            image.write(with_zero_blocks(image.edit(bytes, false), rng), fua, fua || through)
        }
    };
    answer.map(drop).boxed_local()
}

fn pick_batch(image: &Attachment, max_bytes: u64, rng: &mut ChaCha8Rng) -> Vec<Edit> {
    let count = rng.random_range(1..=5);
    let edit = |_| image.edit(pick_range(image.size, max_bytes.min(MAX_EDIT_BYTES), rng), rng.random_ratio(1, 5));
    (0..count).map(edit).collect()
}

fn with_zero_blocks(edit: Edit, rng: &mut ChaCha8Rng) -> Edit {
    Edit { data: edit.data.map(|data| pattern::with_zero_blocks(&data, edit.offset, rng)), ..edit }
}

fn pick_kind(mix: Mix, rng: &mut ChaCha8Rng) -> Kind {
    use Kind::*;
    let weighted: Vec<_> =
        [Read, Write, Fua, Flush, Trim, Batch, Extents, Zeros, LongTrim].into_iter().zip(mix.weights()).collect();
    weighted.choose_weighted(rng, |pair| u32::from(pair.1)).map_or(Read, |pair| pair.0)
}

/// Mostly whole blocks, often few, and often near the start so that clients collide.
fn pick_range(size: u64, max_bytes: u64, rng: &mut ChaCha8Rng) -> Range<u64> {
    let unit = [1, 512, BLOCK, BLOCK, BLOCK][rng.random_range(0..5)].min(max_bytes);
    let reach = if rng.random_ratio(1, 3) { size.min(4 * max_bytes) } else { size };
    let start = rng.random_range(0..reach) / unit * unit;
    let longest = if rng.random() { max_bytes } else { max_bytes.min(2 * BLOCK) };
    start..size.min(start + rng.random_range(1..=longest / unit) * unit)
}
