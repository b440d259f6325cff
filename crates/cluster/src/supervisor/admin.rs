//! Attachments, and the queue of administrative changes.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use holdfast_device::{Mode, OpenError};
use rand::Rng;

use super::{Input, Supervisor};
use crate::api::{
    Access, Change, DiskSpec, DiskState, Error, Replicate, Result, check_encrypted_size, check_volume_size,
};
use crate::disk::Registry;
use crate::labels::{bad_disk, check_size};
use crate::protocol::coordinator::{self, Work};
use crate::protocol::disk::Link;
use crate::protocol::{Answer, Attached, Attachment, Directory, Env, Line, Listing, RequestId, Responder};
use crate::runtime::{Cause, Scope, answer};

struct Applicant {
    name: String,
    access: Access,
    client: String,
    line: Line,
    responder: Responder,
}

/// A disk that has been opened to join the pool, and what to undo if it does not.
struct Offer {
    location: String,
    was_watched: bool,
    is_created: Rc<std::cell::Cell<bool>>,
    opening: Rc<Scope>,
}

#[derive(Default)]
pub(super) struct Admin {
    attachments: Vec<Arc<Attachment>>,
    queue: VecDeque<(Change, Responder)>,
    running: Option<RequestId>,
    /// The names that the running change must have to itself, and those who wait to attach to one.
    reserved: Vec<String>,
    applicants: Vec<Applicant>,
    offer: Option<Offer>,
}

impl Admin {
    pub fn follow(&mut self, directory: &Directory) {
        for attachment in &self.attachments {
            directory.get(attachment.view).map_or_else(|| attachment.end(), |listing| attachment.follow(listing));
        }
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Arc<Attachment>> {
        self.attachments.iter().filter(|attachment| attachment.stands())
    }

    pub fn detach_all(&mut self) {
        self.attachments.drain(..).for_each(|attachment| attachment.end());
        self.interrupt();
        self.queue.clear();
        self.applicants.clear();
    }

    /// The managers have ended. A disk that was being opened is offered again to the next ones.
    pub fn interrupt(&mut self) {
        if let Some(offer) = &self.offer {
            offer.opening.end(Cause::Closed);
        }
    }

    fn in_use(&self, name: &str, is_in_the_way: impl Fn(&Attachment) -> bool) -> Result<()> {
        let clients: Vec<String> =
            self.attachments().filter(|it| is_in_the_way(it)).map(|it| it.client.clone()).collect();
        if clients.is_empty() { Ok(()) } else { Err(Error::InUse { name: name.to_owned(), clients }) }
    }
}

impl Supervisor {
    pub(super) fn attach(&mut self, name: String, access: Access, client: String, line: Line, responder: Responder) {
        if self.admin.reserved.contains(&name) {
            return self.admin.applicants.push(Applicant { name, access, client, line, responder });
        }
        self.admin.attachments.retain(|attachment| attachment.stands());
        let attached = self.directory.find(&name).and_then(|listing| {
            let listing = stand_in(&self.directory, listing, access)?;
            let is_read_only = listing.is_snapshot || self.env.options.read_only;
            let access = if is_read_only && access.writes() { Access::Read } else { access };
            let key = if access.needs_key() { self.keyring.key_for(listing)? } else { None };
            let excludes = |a, b: Access| matches!(a, Access::Exclusive | Access::Receive(_)) && b.writes();
            self.admin.in_use(&name, |it| {
                it.view == listing.id && (excludes(it.access, access) || excludes(access, it.access))
            })?;
            let attachment = Arc::new(Attachment::new(listing, access, client, key));
            self.admin.attachments.push(attachment.clone());
            Ok(Answer::Attached(Attached(attachment), self.env.gauge.clone(), line))
        });
        answer(responder, attached);
    }

    pub(super) fn lock(&mut self, name: &str, force: bool) -> Result<()> {
        let Listing { family, key, .. } = *self.directory.find(name)?;
        key.ok_or_else(|| Error::not_encrypted(name))?;
        let has_the_key = |attachment: &Attachment| {
            attachment.access.needs_key() && self.directory.get(attachment.view).is_some_and(|it| it.family == family)
        };
        if !force {
            self.admin.in_use(name, has_the_key)?;
        }
        self.admin.attachments().filter(|it| has_the_key(it)).for_each(|attachment| attachment.end());
        self.keyring.remove(family);
        Ok(())
    }

    pub(super) fn queue_change(&mut self, change: Change, responder: Responder) {
        self.admin.queue.push_back((change, responder));
        self.start_changes();
    }

    fn start_changes(&mut self) {
        while self.admin.running.is_none()
            && let Some((change, responder)) = self.admin.queue.pop_front()
        {
            match self.clear_way(&change) {
                Ok(()) => {
                    let token = self.rng.next_u64() | 1;
                    self.admin.running = Some(RequestId(self.last_id.0 + 1));
                    self.accept(Work::Change { change: Box::new(change), token, link: None }, responder);
                }
                Err(why) => answer(responder, Err(why)),
            }
        }
    }

    /// Refuses or, if forced, detaches the clients whose data the change would take away.
    fn clear_way(&mut self, change: &Change) -> Result<()> {
        if self.env.options.read_only {
            return Err(Error::ReadOnly);
        }
        let listing = |name: &str| self.directory.find(name);
        let volume = |name: &str| listing(name).ok().filter(|it| !it.is_snapshot).ok_or_else(|| Error::not_found(name));
        let (names, force) = match change {
            Change::ResizeVolume { name, .. } | Change::Rollback { volume: name, .. }
                if self.directory.replica(volume(name)?.id).is_some() =>
            {
                return Err(Error::is_replica(name));
            }
            Change::ResizeVolume { name, size, force } if *size < volume(name)?.size_bytes => {
                check_volume_size(*size)?;
                volume(name)?.key.map_or(Ok(()), |_| check_encrypted_size(*size))?;
                (vec![name.clone()], *force)
            }
            Change::Rollback { volume: name, snapshot, force } => {
                volume(name)?;
                listing(&format!("{name}@{snapshot}"))?;
                (vec![name.clone()], *force)
            }
            Change::DeleteSnapshot { volume, snapshot, force } => (vec![format!("{volume}@{snapshot}")], *force),
            Change::Expire { volume, snapshot, id } => {
                let name = format!("{volume}@{snapshot}");
                listing(&name)?.identity.filter(|it| it == id).ok_or_else(|| Error::not_found(&name))?;
                (vec![name], false)
            }
            Change::DeleteVolume { name, force } => {
                let prefix = format!("{}@", volume(name)?.name);
                let snapshots = self.directory.iter().map(|it| it.name.clone()).filter(|it| it.starts_with(&prefix));
                ([name.clone()].into_iter().chain(snapshots).collect(), *force)
            }
            Change::Replicate { volume: name, step } => match step {
                Replicate::Note { .. } | Replicate::AddKeySlots(_) => return Ok(()),
                // A receiver whose sender has gone may not know it yet, so a new one takes over.
                Replicate::Begin { .. } | Replicate::Finish { .. } => {
                    (vec![name.clone()], listing(name).is_ok_and(|it| self.directory.replica(it.id).is_some()))
                }
                Replicate::Drop { force } | Replicate::Promote { force } | Replicate::Demote { force } => {
                    let is_replica = self.directory.replica(volume(name)?.id).is_some();
                    // The volume manager refuses these, and no client is to be detached for nothing.
                    if is_replica == matches!(step, Replicate::Demote { .. }) {
                        return Ok(());
                    }
                    (vec![name.clone()], *force)
                }
            },
            _ => return Ok(()),
        };
        if !force {
            let stays = |it: &Attachment| it.access != Access::Browse || matches!(change, Change::Expire { .. });
            self.admin.in_use(&names[0], |attachment| stays(attachment) && names.contains(&attachment.name()))?;
        }
        self.admin
            .attachments()
            .filter(|attachment| names.contains(&attachment.name()))
            .for_each(|attachment| attachment.end());
        self.admin.reserved = names;
        Ok(())
    }

    pub(super) fn end_change(&mut self, result: Result<Answer>, responder: Responder) {
        self.admin.running = None;
        self.admin.reserved.clear();
        self.admin.interrupt();
        // After a halt the disk may have joined after all, so it is only taken back after a plain refusal.
        let is_refused = result.is_err() && self.restarts.halted.is_none();
        match self.admin.offer.take().filter(|_| is_refused) {
            Some(offer) => {
                let (registry, patience) = (self.registry.clone(), self.env.options.io_timeout);
                let is_member = self.is_member_at(&offer.location);
                self.scope.spawn(async move {
                    withdraw(&registry, offer, is_member, patience).await;
                    answer(responder, result);
                });
            }
            None => answer(responder, result),
        }
        self.refresh_status();
        for Applicant { name, access, client, line, responder } in std::mem::take(&mut self.admin.applicants) {
            self.attach(name, access, client, line, responder);
        }
        self.start_changes();
    }

    fn is_member_at(&self, location: &str) -> bool {
        self.last_status.borrow().disks.iter().any(|disk| disk.path == location && disk.state != DiskState::Missing)
    }

    /// Opens the disk that the running change brings.
    pub(super) fn offer_disk(&mut self) {
        let Some(Work::Change { change, .. }) = self.admin.running.and_then(|id| Some(&self.requests.get(&id)?.work))
        else {
            return;
        };
        let Some(mut disk) = change.new_disk().cloned() else { return };
        if matches!(**change, Change::ReplaceDisk { .. }) {
            let old =
                self.last_status.borrow().disks.iter().find(|old| old.name == disk.name).map(|old| old.size_bytes);
            if old.is_none() {
                return self.on_disk_offered(Err(Error::NotFound { kind: "disk".to_owned(), name: disk.name }));
            }
            disk.size = disk.size.or(old);
        }
        let (env, registry, is_member) = (self.env.clone(), self.registry.clone(), self.is_member_at(&disk.location));
        let (location, was_watched) = (disk.location.clone(), registry.at(&disk.location).is_some());
        let offer = self.admin.offer.get_or_insert_with(|| Offer {
            location,
            was_watched,
            is_created: Rc::default(),
            opening: Scope::new(),
        });
        offer.opening = Scope::new();
        let (is_created, inbox) = (offer.is_created.clone(), self.inbox.clone());
        offer.opening.spawn(async move {
            inbox.send(Input::DiskOffered(open_disk(&env, &registry, disk, is_member, &is_created).await))
        });
    }

    pub(super) fn on_disk_offered(&mut self, result: Result<Link>) {
        let Some((id, request)) = self.admin.running.and_then(|id| Some((id, self.requests.get(&id)?))) else { return };
        match (result, &request.work, &self.managers) {
            (Err(why), ..) => self.complete(id, Err(why)),
            (Ok(link), Work::Change { change, token, .. }, Some(managers)) => {
                let work = Work::Change { change: change.clone(), token: *token, link: Some(link) };
                managers.coordinator.tell(coordinator::Message::Request(id, work));
            }
            (Ok(_), ..) => {}
        }
    }

    pub(super) fn release(&mut self, location: &str) {
        let (registry, patience) = (self.registry.clone(), self.env.options.io_timeout);
        if let Some(watched) = registry.at(location) {
            self.scope.start(async move { registry.close(&watched, patience).await });
        }
        self.refresh_status();
    }
}

/// What a client that asks for `listing` is attached to. Only its receiver ever sees a replica's own view.
fn stand_in<'a>(directory: &'a Directory, listing: &'a Listing, access: Access) -> Result<&'a Listing> {
    let name = &listing.name;
    match access {
        Access::Receive(id) if directory.is_receiving(listing.id, id) => Ok(listing),
        Access::Receive(_) => Err(Error::Detached),
        _ if directory.replica(listing.id).is_none() => Ok(listing),
        _ => directory
            .newest(listing.id)
            .ok_or_else(|| Error::Unavailable(format!("`{name}` has yet to receive the whole of its first snapshot"))),
    }
}

async fn open_disk(
    env: &Env,
    registry: &Registry,
    disk: DiskSpec,
    is_member: bool,
    is_created: &std::cell::Cell<bool>,
) -> Result<Link> {
    if let Some(watched) = registry.at(&disk.location) {
        // Any other link is being looked at, and is about to be ejected.
        match watched.link().filter(|_| is_member) {
            Some(link) => return Ok(link),
            None => registry.close(&watched, env.options.io_timeout).await,
        }
    }
    let mut watched = registry.add(disk.clone(), Mode::Write).await;
    if let (Some(OpenError::Absent), Some(size)) = (watched.absence(), disk.size) {
        check_size(&env.options, &disk, size)?;
        registry.close(&watched, Duration::ZERO).await;
        is_created.set(true);
        watched = registry.add(disk.clone(), Mode::Create { size }).await;
    }
    watched.link().ok_or_else(|| bad_disk(&disk, &watched.absence().unwrap_or(OpenError::Absent)))
}

/// Leaves things as they were before the offer. A location that was being watched for a member still is.
async fn withdraw(registry: &Registry, offer: Offer, is_member: bool, patience: Duration) {
    let Some(watched) = registry.at(&offer.location).filter(|_| !is_member) else { return };
    registry.close(&watched, patience).await;
    if offer.is_created.get() {
        registry.undo_create(&offer.location).await;
    }
    if offer.was_watched {
        registry.watch(watched.spec().clone());
    }
}
