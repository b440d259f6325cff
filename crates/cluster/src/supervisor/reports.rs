//! Status and counters. Neither waits for a disk.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{Input, Supervisor};
use crate::api::{Edit, Event, Health, Stats, VolumeId};
use crate::protocol::{Answer, Io, Responder, parity, volumes};
use crate::runtime::answer;

/// How long `status` waits for managers that are starting again.
pub(super) const STATUS_PATIENCE: Duration = Duration::from_secs(2);

const EVENTS_KEPT: usize = 100;

/// The latest events, oldest first.
#[derive(Default)]
pub(super) struct Events(VecDeque<Event>);

impl Events {
    /// One that repeats the last is left out.
    pub fn push(&mut self, event: Event) {
        if self.0.back().is_some_and(|last| last.text == event.text) {
            return;
        }
        if self.0.len() == EVENTS_KEPT {
            self.0.pop_front();
        }
        self.0.push_back(event);
    }
}

impl Supervisor {
    /// Keeps the last report up to date.
    pub(super) fn refresh_status(&self) {
        self.status(oneshot::channel().0, Instant::now());
    }

    /// Takes the managers' report. If there are none by `deadline`, the last one stands in, marked as not healthy.
    pub(super) fn status(&self, responder: Responder, deadline: Instant) {
        let report = self.managers.as_ref().map(|managers| {
            let (paths, volumes) = (self.registry.reports(), managers.volumes.mailbox());
            let begun = managers.parity.try_ask(|reply| parity::Message::Report(paths, reply));
            async move {
                let begun = Box::new(begun.await?);
                volumes.try_ask(|reply| volumes::Message::Report(begun, reply)).await
            }
        });
        let (inbox, events) = (self.inbox.clone(), self.events.clone());
        let clients: Vec<_> = self.admin.attachments().map(|it| (it.name(), it.client.clone())).collect();
        let (env, last, halted) = (self.env.clone(), self.last_status.clone(), self.restarts.halted.clone());
        let (ring_note, directory) = (self.replay.note.clone(), self.directory.clone());
        let unlocked = self.directory.iter().filter(|it| !it.is_snapshot && self.keyring.is_unlocked(it));
        let unlocked: BTreeSet<_> = unlocked.map(|listing| VolumeId(listing.id.0)).collect();
        self.scope.start(async move {
            let fresh = if let Some(report) = report { report.await } else { None };
            if let Some(fresh) = &fresh {
                last.borrow_mut().clone_from(fresh);
            }
            if fresh.is_none() && halted.is_none() && Instant::now() < deadline {
                tokio::time::sleep(Duration::from_millis(10)).await;
                return inbox.send(Input::StatusWanted(responder, deadline));
            }
            let mut status = fresh.unwrap_or_else(|| {
                let (last, mut status) = (last.borrow(), last.borrow().clone());
                // A change may have been acknowledged since that report.
                let used_bytes = |name: &str| Some(last.volumes.iter().find(|it| it.name == name)?.used_bytes);
                status.volumes = directory.volumes(used_bytes);
                status.replicas = directory.replicas(env.unix_seconds());
                status.health = Health::Degraded;
                status.problems = vec!["the managers are starting again".to_owned()];
                status
            });
            if let Some(why) = halted.filter(|_| status.health != Health::Failed) {
                status.health = Health::Failed;
                status.problems.insert(0, format!("the pool cannot write: {why}"));
            }
            status.notes.extend(ring_note);
            for volume in &mut status.volumes {
                let attached = clients.iter().filter(|(name, _)| name.split('@').next() == Some(&volume.name));
                volume.clients = attached.map(|(_, client)| client.clone()).collect();
                volume.locked = volume.encrypted && !unlocked.contains(&volume.id);
            }
            (status.read_only, status.events) = (env.options.read_only, events.borrow().0.iter().cloned().collect());
            answer(responder, Ok(Answer::Status(Box::new(status))));
        });
    }

    pub(super) fn stats(&self) -> Box<Stats> {
        let status = self.last_status.borrow();
        let disks = self.registry.disks().into_iter().map(|watched| {
            let mut stats = watched.stats();
            if let Some(member) = status.disks.iter().rfind(|member| member.path == stats.path) {
                stats.name.clone_from(&member.name);
            }
            stats
        });
        Box::new(Stats { uptime_ms: self.env.uptime_ms(), disks: disks.collect(), ..self.env.stats().clone() })
    }

    pub(super) fn measure(&self, io: &Io, latency: Duration, succeeded: bool) {
        let stats = &mut *self.env.stats();
        let written = |edit: &Edit| edit.data_bytes() as u64;
        let (traffic, bytes) = match io {
            Io::Read { length, .. } | Io::ReadStored { length, .. } => (&mut stats.reads, *length as u64),
            Io::Write(write) => match write.edits[..] {
                [Edit::Zero { length, .. }] => (&mut stats.trims, length),
                _ => (&mut stats.writes, write.edits.iter().map(written).sum()),
            },
            Io::Flush => (&mut stats.flushes, 0),
            Io::Extents { .. } | Io::Diff { .. } | Io::Digest => return,
        };
        traffic.record(succeeded.then_some(bytes), latency);
    }
}
