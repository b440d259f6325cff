//! Starts a scrub when the last is long enough ago. The pool keeps that time itself.

use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Change, Health, ScrubStatus, Timestamp};

use super::duties::Duty;
use super::{Context, clock};

const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A scrub is overdue after twice its period and this.
const GRACE: Duration = Duration::from_secs(3600);

/// A time in the future counts too: the clock was wrong then or is now, and the scrub must not wait for it.
fn distance(time: Option<Timestamp>) -> Duration {
    Duration::from_secs(time.map_or(0, |time| time.unix_seconds().abs_diff(Timestamp::now().unix_seconds())))
}

pub async fn run(context: Rc<Context>) {
    // The pool's times when a scrub was last started from here, and when that was. They change a moment after its end.
    let mut started: Option<(ScrubStatus, Duration)> = None;
    loop {
        let every = context.settings.borrow().scrub_every;
        match every {
            Some(every) => look(&context, every, &mut started).await,
            None => context.duties.forget(&Duty::Scrub),
        }
        tokio::time::sleep(every.map_or(LONGEST_WAIT, |every| LONGEST_WAIT.min(every / 4))).await;
    }
}

async fn look(context: &Context, every: Duration, started: &mut Option<(ScrubStatus, Duration)>) {
    let Ok(status) = context.cluster.status().await else { return };
    let since_whole = distance(status.scrub.last_finished.or(status.scrub.counted_from));
    context.duties.expect(&Duty::Scrub, (2 * every + GRACE).saturating_sub(since_whole));
    let is_under_way = status.work.iter().any(|work| work.kind == "scrub")
        || started.is_some_and(|(times, at)| times == status.scrub && clock::now() < at + every);
    let mut outcome = Ok(());
    if distance(status.scrub.counted_from) >= every && !is_under_way && status.health != Health::Failed {
        tracing::info!("starting the scheduled scrub");
        outcome = context.cluster.change(Change::Scrub).await.map_err(|error| error.to_string());
        *started = outcome.is_ok().then(|| (status.scrub, clock::now()));
    }
    context.duties.report(&Duty::Scrub, outcome);
}
