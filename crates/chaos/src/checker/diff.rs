//! Holds a comparison of two snapshots against their models.

use holdfast_cluster::Difference;

use super::block::ZEROS;
use super::image::Image;
use super::{BLOCK, Violation};

pub fn check(base: &Image, target: &Image, ranges: &[Difference]) -> Result<(), Violation> {
    check_form(ranges, target.size)?;
    let mut ranges = ranges.iter().peekable();
    for number in 0..target.size.div_ceil(BLOCK) {
        let offset = number * BLOCK;
        ranges.next_if(|range| range.offset + range.length <= offset);
        let listed = ranges.peek().filter(|range| range.offset <= offset);
        let length = BLOCK.min(target.size - offset) as usize;
        // A block that could not be read may still have several versions in the model.
        let may_hold = |image: &Image, wanted: &[u8]| image.versions(number).any(|data| data[..length] == *wanted);
        let complaint = match listed {
            None if !target.versions(number).any(|data| may_hold(base, &data[..length])) => "differs and is not listed",
            None => continue,
            Some(_) if base.last_write(number) == target.last_write(number) => "is listed, and neither side wrote it",
            Some(range) if range.zero && !may_hold(target, &ZEROS[..length]) => "is listed as zeros and holds data",
            // The last block may have data past the snapshot's end.
            Some(range) if !range.zero && target.versions(number).all(|data| data[..length] == ZEROS) => {
                "is listed as data and holds zeros"
            }
            Some(_) => continue,
        };
        return Err(format!("block {number} {complaint}"));
    }
    Ok(())
}

fn check_form(ranges: &[Difference], size: u64) -> Result<(), Violation> {
    let end = |range: &Difference| range.offset + range.length;
    let is_whole = |range: &Difference| {
        let is_aligned = range.offset.is_multiple_of(BLOCK) && (end(range).is_multiple_of(BLOCK) || end(range) == size);
        is_aligned && range.length > 0 && end(range) <= size
    };
    if let Some(range) = ranges.iter().find(|range| !is_whole(range)) {
        return Err(format!("{range:?} is not a run of blocks within {size} bytes"));
    }
    let is_apart = |a: &Difference, b: &Difference| end(a) < b.offset || (end(a) == b.offset && a.zero != b.zero);
    match ranges.windows(2).find(|pair| !is_apart(&pair[0], &pair[1])) {
        Some(pair) => Err(format!("{pair:?} are out of order, or should be one range")),
        None => Ok(()),
    }
}
