//! A schedule's replication. It runs beside the snapshots, so a slow link delays none of them.

use std::collections::HashMap;
use std::process::Stdio;
use std::time::Duration;

use holdfast_cluster::{SnapshotId, VolumeId};
use holdfast_replication::{Kind, Plan, Retention};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::command::Process;
use super::duties::Duty;
use super::snapshots::covered;
use super::{Context, clock};
use crate::admin::{SERVE_ARGUMENTS, Transfer};
use crate::failure::Failure;
use crate::node::transfer::Running;
use crate::topology::upkeep::Schedule;

const HOUR: Duration = Duration::from_secs(3600);
/// The wait after a failure doubles from the first of these to the second.
const RETRY_AFTER: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(900)];
/// How long the command may take to end once its input has.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);

/// The snapshot that each volume's replica was last seen to have, and when.
type Confirmed = HashMap<VolumeId, (Option<SnapshotId>, Duration)>;

/// Never ends. `taken` tells of each run of the schedule.
pub async fn run(context: &Context, schedule: &Schedule, taken: &Notify) {
    let Some(command) = &schedule.replicate else { return std::future::pending().await };
    let (duty, mut confirmed) = (Duty::Replication(schedule.name.clone()), Confirmed::new());
    loop {
        context.duties.expect(&duty, HOUR.max(2 * schedule.every));
        taken.notified().await;
        let mut wait = RETRY_AFTER[0];
        while let Err(why) = replicate_all(context, schedule, command, &mut confirmed).await {
            context.duties.report(&duty, Err(why));
            tokio::time::sleep(wait).await;
            wait = RETRY_AFTER[1].min(2 * wait);
        }
        context.duties.report(&duty, Ok(()));
    }
}

async fn replicate_all(
    context: &Context,
    schedule: &Schedule,
    command: &[String],
    confirmed: &mut Confirmed,
) -> Result<(), String> {
    let (status, mut outcome) = (context.cluster.status().await.map_err(|error| error.to_string())?, Ok(()));
    for volume in covered(schedule, &status) {
        let Some(newest) = volume.snapshot_details.last() else { continue };
        if confirmed.get(&volume.id).is_some_and(|&(id, at)| id == newest.id && clock::now() < at + HOUR) {
            continue;
        }
        let retention = schedule.keep_replica.map(|keep| Retention { schedule: schedule.name.clone(), keep });
        let name = schedule.replica_prefix.as_ref().map(|prefix| format!("{prefix}{}", volume.name));
        let plan = Plan { volume: volume.name.clone(), name, retention, accept_diverged: false };
        match replicate(context, format!("the schedule `{}`", schedule.name), command, plan).await {
            Ok(()) => _ = confirmed.insert(volume.id, (newest.id, clock::now())),
            Err(why) => outcome = outcome.and(Err(format!("for `{}`, {why}", volume.name))),
        }
    }
    outcome
}

async fn replicate(context: &Context, client: String, command: &[String], plan: Plan) -> Result<(), String> {
    let words = [command, &SERVE_ARGUMENTS.map(String::from)].concat();
    let pipe = || std::io::pipe().map_err(|error| format!("cannot make a pipe: {error}"));
    let ((its_input, output), (input, its_output)) = (pipe()?, pipe()?);
    let process = Process::start(&words, &context.home.folder, Stdio::from(its_input), Stdio::from(its_output)).await?;
    let transfer = Running::start(
        context.cluster.clone(),
        Transfer::Replicate(plan),
        client,
        Vec::new(),
        [input.into(), output.into()],
    );
    let outcome = transfer.map_err(|error| error.to_string())?.outcome().await;
    match (outcome, timeout(EXIT_PATIENCE, process.finish()).await) {
        (Ok(_), _) => Ok(()),
        (Err(Failure::Transfer(error)), Ok(Err(why))) if error.kind == Kind::Cut => Err(why),
        (Err(failure), _) => Err(failure.to_string()),
    }
}
