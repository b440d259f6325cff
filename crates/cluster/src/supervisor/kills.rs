//! Deaths of actors that a test or an operator has asked for.

use super::Supervisor;
use crate::api::{Death, Error, Moment, Result, Target};
use crate::protocol::disk::Link;
use crate::protocol::{Breakpoints, Step, coordinator, parity, volumes};
use crate::recovery::Managers;

/// The deaths that are still to be delivered.
#[derive(Default)]
pub(super) struct Kills {
    /// Asked for while there were no managers, with how many messages each is to handle first.
    undelivered: Vec<(Target, Death, u32)>,
    /// Arranged for a step of the next checkpoint.
    in_commit: Vec<(Step, Target, Death)>,
}

impl Kills {
    /// The steps that new managers must report.
    pub fn breakpoints(&self) -> Breakpoints {
        let breakpoints = Breakpoints::default();
        self.in_commit.iter().for_each(|&(step, ..)| breakpoints.set(step));
        breakpoints
    }

    /// Passes on what was asked for while these managers were starting.
    pub fn deliver(&mut self, managers: &Managers) {
        for (target, death, after_messages) in self.undelivered.drain(..) {
            kill_manager(managers, &target, death, after_messages);
        }
        self.in_commit.iter().for_each(|&(step, ..)| set_breakpoint(managers, step));
    }
}

fn kill_manager(managers: &Managers, target: &Target, death: Death, after_messages: u32) {
    match target {
        Target::Coordinator => managers.coordinator.inject_kill(death, after_messages),
        Target::Cache => managers.coordinator.tell(coordinator::Message::KillCache(death, after_messages)),
        Target::Volumes => managers.volumes.inject_kill(death, after_messages),
        Target::Parity => managers.parity.inject_kill(death, after_messages),
        Target::Disk(_) => unreachable!("a disk is no manager"),
    }
}

fn set_breakpoint(managers: &Managers, step: Step) {
    match step {
        Step::BeforeData | Step::AfterRoot => managers.volumes.tell(volumes::Message::Breakpoint(step)),
        Step::BeforeSync | Step::BeforeRoot | Step::BetweenRoots => {
            managers.parity.tell(parity::Message::Breakpoint(step))
        }
    }
}

impl Supervisor {
    pub(super) fn kill(&mut self, target: Target, death: Death, moment: Moment) -> Result<()> {
        let link = match &target {
            Target::Disk(name) => Some(self.link_of(name)?),
            _ => None,
        };
        match (moment, link, &self.managers) {
            (Moment::InCommit(step), _, managers) => {
                self.kills.in_commit.push((Step::numbered(step), target, death));
                if let Some(managers) = managers {
                    set_breakpoint(managers, Step::numbered(step));
                }
            }
            (Moment::AfterMessages(after), Some(link), _) => link.inject_kill(death, after),
            (Moment::AfterMessages(after), None, Some(managers)) => kill_manager(managers, &target, death, after),
            (Moment::AfterMessages(after), None, None) => self.kills.undelivered.push((target, death, after)),
        }
        Ok(())
    }

    pub(super) fn on_breakpoint(&mut self, reached: Step) {
        let due: Vec<_> = self.kills.in_commit.extract_if(.., |(step, ..)| *step == reached).collect();
        for (_, target, death) in due {
            // A disk that has gone meanwhile has no actor to kill.
            let _ = self.kill(target, death, Moment::AfterMessages(0));
        }
    }

    fn link_of(&self, name: &str) -> Result<Link> {
        let status = self.last_status.borrow();
        let members =
            status.disks.iter().filter(|disk| disk.name == name).filter_map(|disk| self.registry.at(&disk.path));
        let is_unclaimed = |path: &str| status.disks.iter().all(|disk| disk.path != path);
        let listed = self.registry.disks().into_iter();
        let listed = listed.filter(|it| it.spec().name == name && is_unclaimed(&it.spec().location));
        let disks: Vec<_> = members.chain(listed).collect();
        if disks.is_empty() {
            return Err(Error::NotFound { kind: "disk".to_owned(), name: name.to_owned() });
        }
        let link = disks.iter().find_map(|disk| disk.link());
        link.ok_or_else(|| Error::Unavailable(format!("disk `{name}` has no running actor")))
    }
}
