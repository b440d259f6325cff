//! How much of a wait the slow and hanging disks account for, so that it is not taken for a stuck engine.
//!
//! The engine gives up on an operation after `io_timeout` only if it can do without it. Otherwise it waits much longer,
//! and a request that needs many operations takes many such waits.

use std::time::Duration;

use holdfast_device::sim::{Fault, FaultId, FaultKind, Faults};

use super::ledger::Ledger;

/// About the longest that an operation takes on a sound simulated disk.
const USUAL_LATENCY: Duration = Duration::from_millis(25);

#[derive(Debug, Clone, Copy)]
enum Stall {
    /// Operations take this long, which is too short for a time-out.
    Delay(Duration),
    /// Operations answer, but only after `io_timeout`.
    Late,
    Hang,
}

#[derive(Default)]
pub struct Stalls(Vec<(FaultId, Stall)>);

impl Stalls {
    /// Ignores a fault that delays nothing.
    pub fn add(&mut self, id: FaultId, fault: &Fault, io_timeout: Duration) {
        let stall = match fault.kind {
            FaultKind::Slow | FaultKind::Sleep if fault.delay < io_timeout => Stall::Delay(fault.delay),
            FaultKind::Slow | FaultKind::Sleep => Stall::Late,
            FaultKind::Hang => Stall::Hang,
            _ => return,
        };
        self.0.push((id, stall));
    }

    /// Whether a disk may be holding an operation up.
    pub fn any_in_force(&self, faults: &Faults) -> bool {
        self.0.iter().any(|(id, _)| faults.in_force(*id))
            || faults.delayed_until().is_some_and(|until| tokio::time::Instant::now() < until)
    }

    /// The share of the time now passing that counts against a wait, from 0 to 1.
    pub fn share_counted(&self, faults: &Faults, ledger: &Ledger) -> f64 {
        let share = |stall: Stall| match stall {
            Stall::Delay(delay) => USUAL_LATENCY.div_duration_f64(delay.max(USUAL_LATENCY)),
            // A late disk keeps coming back, and is waited for while its own absence has used up the redundancy.
            Stall::Late if ledger.is_exhausted() => 0.0,
            Stall::Hang if ledger.is_exceeded() => 0.0,
            Stall::Late | Stall::Hang => 1.0,
        };
        self.0.iter().filter(|(id, _)| faults.in_force(*id)).map(|&(_, stall)| share(stall)).fold(1.0, f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::super::ledger::{Harm, Kind};
    use super::*;

    #[test]
    fn a_wait_counts_unless_the_pool_cannot_do_without_the_stalled_disk() {
        use FaultKind::{Hang, Slow};
        let cases =
            [(Hang, 0, 0, 0.0), (Hang, 0, 1, 1.0), (Slow, 7000, 1, 0.0), (Slow, 7000, 2, 1.0), (Slow, 100, 2, 0.25)];
        for (kind, delay_ms, redundancy, share) in cases {
            let (mut stalls, mut ledger, faults) = (Stalls::default(), Ledger::new(redundancy, false), Faults::new(0));
            let fault = Fault { delay: Duration::from_millis(delay_ms), ..Fault::new(kind) };
            let id = faults.inject("a", fault.clone());
            stalls.add(id, &fault, Duration::from_secs(5));
            ledger.add(Harm::new("a", Kind::Slow, Some(id)), &faults, None);
            assert_eq!(stalls.share_counted(&faults, &ledger), share);
            faults.end(id);
            assert_eq!(stalls.share_counted(&faults, &ledger), 1.0);
        }
    }
}
