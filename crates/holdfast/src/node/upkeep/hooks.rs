//! A schedule's `before` and `after`. What is owed is on record first, so `after` comes last even across a kill.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Context;
use super::command::{self, Group};
use crate::topology::upkeep::{Schedule, Words};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct OwedAfter {
    /// The schedule may have left the topology by the time that it is run.
    command: Words,
    timeout: Duration,
    /// The processes of `before`, which outlive a cluster that is killed.
    before: Option<Group>,
}

pub async fn run_before(context: &Context, schedule: &Schedule) -> Result<(), String> {
    let owe = async |before| {
        let Some(command) = schedule.after.clone() else { return };
        let owed = OwedAfter { command, timeout: schedule.timeout, before };
        context.memory.change(|facts| _ = facts.owing_after.insert(schedule.name.clone(), owed)).await;
    };
    owe(None).await;
    let Some(before) = &schedule.before else { return Ok(()) };
    let outcome = command::run_known(before, &context.home.folder, &[], schedule.timeout, owe).await;
    // What it has left running on purpose is not to be killed.
    context.memory.change(|facts| _ = facts.owing_after.get_mut(&schedule.name).map(|it| it.before.take())).await;
    outcome.map_err(|why| format!("in `before`, {why}"))
}

/// Does nothing unless the schedule has begun a run, and has not got through its `after`.
pub async fn run_after(context: &Context, schedule: &str) -> Result<(), String> {
    let Some(owed) = context.memory.facts().owing_after.get(schedule).cloned() else { return Ok(()) };
    if let Some(group) = &owed.before {
        group.kill();
    }
    let outcome = command::run(&owed.command, &context.home.folder, &[], owed.timeout).await;
    outcome.map_err(|why| format!("in `after`, {why}"))?;
    context.memory.change(|facts| _ = facts.owing_after.remove(schedule)).await;
    Ok(())
}

/// Tries once what is owed by schedules that are no longer in the topology.
pub async fn settle_former(context: &Context) {
    let mut former: Vec<String> = context.memory.facts().owing_after.keys().cloned().collect();
    former.retain(|name| context.settings.borrow().schedules.iter().all(|schedule| schedule.name != *name));
    for name in former {
        if let Err(why) = run_after(context, &name).await {
            tracing::error!("the former schedule `{name}` had not ended its last run, and {why}");
            context.memory.change(|facts| _ = facts.owing_after.remove(&name)).await;
        }
    }
}
