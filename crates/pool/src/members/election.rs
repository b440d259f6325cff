//! Chooses the root to open, from the newest one on each member that answers.
//!
//! The newest root whose history holds every other member's anchor wins. If there is none, the members have diverged.

use holdfast_format::{MemberId, PastTerm, Root};

/// The newest root on one disk.
#[derive(Debug, Clone, Copy)]
pub struct Candidate<'a> {
    pub member: MemberId,
    pub root: &'a Root,
}

#[derive(Debug, Clone)]
pub struct Election {
    /// The elected root, with the terms of all the members present added to its history.
    pub root: Root,
    /// The generation with which it was written. `root` has the highest of any candidate.
    pub written_as: u64,
    /// The indices of the candidates that hold writes which the root lacks.
    pub diverged: Vec<usize>,
    /// The operator has to choose a side. Until then `root` may only be read.
    pub is_disputed: bool,
}

/// `preferred` is the candidate whose side wins a dispute. `known` is the history in the last root that this process
/// sent out. Yields `None` if there is no candidate.
pub fn elect(candidates: &[Candidate], preferred: Option<usize>, known: &[PastTerm]) -> Option<Election> {
    let newest_covering = |covered: &[Candidate]| {
        let roots = candidates.iter().map(|candidate| candidate.root);
        roots.filter(|root| covered.iter().all(|it| root.covers(it.member, it.root))).max_by_key(|root| root.generation)
    };
    let undisputed = newest_covering(candidates);
    let preferred = preferred.filter(|_| undisputed.is_none()).and_then(|at| newest_covering(&candidates[at..=at]));
    let mut root = undisputed.or(preferred).or(newest_covering(&[]))?.clone();
    let (agreed, diverged): (Vec<usize>, Vec<usize>) =
        (0..candidates.len()).partition(|&at| root.covers(candidates[at].member, candidates[at].root));
    if preferred.is_some() {
        // A member that is away may have been on the side that lost.
        for member in &mut root.members {
            member.distrusted |= agreed.iter().all(|&at| candidates[at].member != member.id);
        }
    }
    // A term that was cut short may be anchored on a member that is away now. It must not pass for a divergence.
    let mut known = known.to_vec();
    for Candidate { root: other, .. } in candidates.iter().filter(|it| root.member(it.member).is_some()) {
        known.extend([other.term(), other.anchor].map(|term| PastTerm { term, last_commit: other.commit }));
    }
    for past in known {
        if root.history.iter().all(|it| it.term != past.term) && past.last_commit >= root.history[0].last_commit {
            root.history.push(past);
        }
    }
    let written_as = root.generation;
    root.generation = candidates.iter().map(|it| it.root.generation).fold(root.generation, u64::max);
    Some(Election { root, written_as, diverged, is_disputed: undisputed.or(preferred).is_none() })
}
