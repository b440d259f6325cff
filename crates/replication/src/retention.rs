//! Which of a schedule's snapshots to keep.
//!
//! The rules count periods that have a snapshot, from the newest backwards in the order in which they were taken. They
//! never look at the present time, so no pause and no clock makes a snapshot too old.

use holdfast_cluster::{Change, Cluster, Error as Engine, Refusal, SnapshotStatus, VolumeStatus};
use serde::{Deserialize, Serialize};

use crate::Result;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// How many of the last snapshots to keep, and for how many hours, days and so on to keep the last. Periods are in UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Keep {
    pub last: u64,
    pub hourly: u64,
    pub daily: u64,
    pub weekly: u64,
    pub monthly: u64,
    pub yearly: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub schedule: String,
    pub keep: Keep,
}

/// When a snapshot was taken: seconds since 1970, by the clock with this number.
#[derive(Debug, Clone, Copy)]
struct Taken {
    seconds: u64,
    clock: u32,
}

/// Numbers the period that a time falls in.
type Period = fn(u64) -> u64;

/// The start of its date in RFC 3339, as a number.
fn date(seconds: u64, length: usize) -> u64 {
    let text = humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds));
    text.to_string()
        .bytes()
        .take(length)
        .filter(u8::is_ascii_digit)
        .fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'))
}

impl Keep {
    /// Takes the snapshots newest first, and says of each whether it stays.
    fn choose(self, taken: &[Taken]) -> Vec<bool> {
        let mut stays: Vec<bool> = (0..taken.len() as u64).map(|index| index < self.last.max(1)).collect();
        let rules: [(u64, Period); 5] = [
            (self.hourly, |seconds| seconds / HOUR),
            (self.daily, |seconds| seconds / DAY),
            // 1970 began on a Thursday, and weeks begin on Monday.
            (self.weekly, |seconds| (seconds / DAY + 3) / 7),
            (self.monthly, |seconds| date(seconds, "1970-01".len())),
            (self.yearly, |seconds| date(seconds, "1970".len())),
        ];
        for (count, period) in rules.into_iter().filter(|&(count, _)| count > 0) {
            let (mut left, mut jumps_left) = (count - 1, count.max(4));
            for (index, pair) in taken.windows(2).enumerate() {
                if period(pair[0].seconds) == period(pair[1].seconds) {
                    continue;
                }
                // A period that only a jump of the clock has ended pushes no other out.
                let is_jump = pair[0].clock != pair[1].clock || pair[0].seconds < pair[1].seconds;
                let budget = if is_jump && jumps_left > 0 { &mut jumps_left } else { &mut left };
                let Some(rest) = budget.checked_sub(1) else { break };
                (*budget, stays[index + 1]) = (rest, true);
            }
        }
        stays
    }
}

impl Retention {
    /// The schedule's own snapshots that are neither kept nor held, oldest first.
    fn surplus<'a>(&self, volume: &'a VolumeStatus) -> Vec<&'a SnapshotStatus> {
        let own = volume.snapshot_details.iter().rev().filter_map(|snapshot| {
            let mark = snapshot.schedule.as_ref().filter(|mark| mark.name == self.schedule)?;
            Some((snapshot, Taken { seconds: snapshot.created?.unix_seconds(), clock: mark.clock }))
        });
        let (own, taken): (Vec<_>, Vec<_>) = own.unzip();
        let judged = own.into_iter().zip(self.keep.choose(&taken));
        judged.rev().filter(|(it, stays)| !stays && it.holds.is_empty()).map(|(it, _)| it).collect()
    }
}

/// Deletes what the retention does not keep, but for what is held or in use. Yields how many snapshots that was.
pub async fn prune(cluster: &Cluster, volume: &VolumeStatus, retention: &Retention) -> Result<u64> {
    let mut deleted = 0;
    for snapshot in retention.surplus(volume) {
        let Some(id) = snapshot.id else { continue };
        match cluster.change(Change::Expire { volume: volume.name.clone(), snapshot: snapshot.name.clone(), id }).await
        {
            Ok(()) => deleted += 1,
            Err(Engine::InUse { .. } | Engine::NotFound { .. } | Engine::Refused { reason: Refusal::Conflict, .. }) => {
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(deleted)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Noon on Monday 2024-01-01.
    const START: u64 = 1_704_110_400;
    const USUAL: Keep = Keep { last: 24, hourly: 0, daily: 7, weekly: 4, monthly: 12, yearly: 0 };

    /// Takes a snapshot and prunes. The list is newest first.
    fn take(kept: &mut Vec<Taken>, keep: Keep, seconds: u64, clock: u32) {
        kept.insert(0, Taken { seconds, clock });
        let mut stays = keep.choose(kept).into_iter();
        kept.retain(|_| stays.next() == Some(true));
    }

    fn after_hours(hours: u64) -> Vec<Taken> {
        let mut kept = Vec::new();
        (0..=hours).for_each(|hour| take(&mut kept, USUAL, START + hour * HOUR, 0));
        kept
    }

    #[test]
    fn the_last_of_each_period_stays() {
        let kept = after_hours(450 * 24);
        let days: Vec<u64> = kept[24..].iter().map(|it| date(it.seconds, 10)).collect();
        let daily = [20250324, 20250323, 20250322, 20250321, 20250320];
        let monthly = [20250228, 20250131, 20241231, 20241130, 20241031, 20240930, 20240831, 20240731, 20240630];
        assert_eq!(days, [&daily[..], &[20250316, 20250309], &monthly, &[20240531, 20240430]].concat());
        assert!(kept[24..].iter().all(|it| it.seconds % DAY == 23 * HOUR));
    }

    #[test]
    fn a_clock_that_jumps_either_way_and_back_deletes_nothing_extra() {
        let now = START + 450 * DAY;
        for jumped in [now + 3650 * DAY, now + 2 * DAY, now - 2 * DAY, 1] {
            let (mut steady, mut jumping) = (after_hours(450 * 24), after_hours(450 * 24));
            for hour in 1..=6 {
                take(&mut steady, USUAL, now + hour * HOUR, 0);
                let (seconds, clock) = if hour <= 3 { (jumped + hour * HOUR, 1) } else { (now + hour * HOUR, 2) };
                take(&mut jumping, USUAL, seconds, clock);
            }
            let is_there = |old: &Taken| jumping.iter().any(|it| it.seconds == old.seconds);
            assert!(steady[6..].iter().all(is_there), "after a jump to {jumped}");
        }
    }

    #[test]
    fn the_newest_stays_whatever_is_kept_and_a_wild_clock_cannot_keep_everything() {
        let mut kept = Vec::new();
        (0..5).for_each(|hour| take(&mut kept, Keep::default(), START + hour * HOUR, 0));
        assert_eq!(kept.iter().map(|it| it.seconds).collect::<Vec<_>>(), [START + 4 * HOUR]);
        (0..100).for_each(|day| take(&mut kept, Keep { daily: 7, ..Keep::default() }, START + day * DAY, day as u32));
        assert_eq!(kept.len(), 14);
    }
}
