//! Checks every row and the space accounts, and changes nothing.

use super::{Census, Parity};

impl Parity {
    /// Takes the live blocks that the map has for each segment.
    pub(super) async fn audit(&self, census: &Census) -> Vec<String> {
        let mut findings = Vec::new();
        let segments: Vec<_> = {
            let state = self.state();
            let unknown = census.keys().filter(|id| !state.segments.contains_key(id));
            findings.extend(unknown.map(|id| format!("the map points into {id:?}, which does not exist")));
            for segment in state.segments.values() {
                let counted = census.get(&segment.id).copied().unwrap_or(0);
                if counted != segment.live {
                    findings.push(format!(
                        "{:?} counts {} live blocks and the map has {counted}",
                        segment.id, segment.live
                    ));
                }
            }
            for seat in state.seats.iter().filter(|_| state.mending.is_empty()) {
                let columns = state.segments.values().flat_map(|segment| segment.columns.iter().chain(&segment.shadow));
                let held =
                    columns.chain(&state.vacated).chain(&state.dying_slabs).filter(|it| it.member == seat.id()).count();
                if held != seat.used_slabs() as usize {
                    findings.push(format!(
                        "disk `{}` has {} slabs taken and {held} in use",
                        seat.member.name,
                        seat.used_slabs()
                    ));
                }
            }
            state.occupied().cloned().collect()
        };
        for segment in segments {
            let (mut top, mut wrong, mut unsolved) = (0, 0, 0);
            while top < segment.rows {
                let window = self.window(&segment, top).await;
                (top, wrong, unsolved) = (window.end, wrong + window.wrong.len(), unsolved + window.unsolved_rows);
            }
            if wrong > 0 || unsolved > 0 {
                findings.push(format!("{:?} has {wrong} wrong blocks and {unsolved} rows beyond repair", segment.id));
            }
        }
        findings
    }
}
