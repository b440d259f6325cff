//! Checks every row and the space accounts, and changes nothing.

use holdfast_format::Segment;
use holdfast_pool::model::Pool;

use super::Parity;
use super::bands::read_window;
use crate::protocol::parity::Census;

/// Takes the live blocks that the map has for each segment, and yields what is wrong.
pub(super) async fn audit(parity: &Parity, census: &Census) -> Vec<String> {
    let mut findings = check_accounts(&parity.pool(), census);
    let segments: Vec<Segment> = parity.pool().segments.occupied().map(|entry| Segment::clone(entry)).collect();
    for segment in segments {
        let (mut top, mut wrong) = (0, 0);
        while top < segment.rows {
            let window = read_window(parity, &segment, top).await;
            (top, wrong) = (window.end, wrong + window.wrong_cells().len());
            if window.is_unsolved {
                findings.push(format!("row {top} of {:?} is beyond repair", segment.id));
                break;
            }
        }
        if wrong > 0 {
            findings.push(format!("{:?} has {wrong} wrong blocks", segment.id));
        }
    }
    findings
}

fn check_accounts(pool: &Pool, census: &Census) -> Vec<String> {
    let unknown = census.keys().filter(|&&id| pool.segments.get(id).is_none());
    let mut findings: Vec<_> = unknown.map(|id| format!("the map points into {id:?}, which does not exist")).collect();
    for segment in pool.segments.iter() {
        let counted = census.get(&segment.id).copied().unwrap_or(0);
        if counted != segment.live {
            findings.push(format!("{:?} counts {} live blocks and the map has {counted}", segment.id, segment.live));
        }
    }
    // A repair holds slabs that the table does not list yet.
    if pool.segments.has_repairs_under_way() {
        return findings;
    }
    for member in pool.members.iter() {
        let (held, taken) = (pool.segments.slabs_on(member.id()), member.used_slabs());
        if held != taken {
            findings.push(format!("{} has {taken} slabs taken and {held} in use", member.title()));
        }
    }
    findings
}
