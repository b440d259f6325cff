//! The model of a pool: its volumes and their snapshots.

use std::collections::{BTreeMap, HashSet};

use holdfast_cluster::Difference;
use twox_hash::XxHash3_64;

use super::block::{Effect, ZEROS};
use super::doubt::Answers;
use super::image::{Image, pieces};
use super::{BLOCK, Edit, Identity, Listing, Loss, Outcome, Request, Tick, Violation, VolumeChange, WriteKind, diff};

/// A snapshot being taken. It may hold any of the writes submitted before it returned, each whole or not at all.
struct Capture {
    volume: String,
    image: String,
    returned: Tick,
}

#[derive(Default)]
pub struct Catalog {
    pub blocks_verified: u64,
    images: BTreeMap<String, Image>,
    answers: Answers,
    capture: Option<Capture>,
    /// A change that failed, and that the next listing will show to be whole or absent.
    unsettled: Option<VolumeChange>,
    /// The hash of every version that a block has had, seeded with its number.
    ever: HashSet<u64>,
    /// The id of every snapshot that has been listed.
    ids: HashSet<u128>,
    older_versions_allowed: bool,
}

impl Catalog {
    pub fn apply(&mut self, request: Request, outcome: Outcome, submitted: Tick, ended: Tick) -> Result<(), Violation> {
        match (request, outcome) {
            (Request::Read { image }, Outcome::Found(found)) => {
                return found.iter().try_for_each(|(offset, data)| self.observe(&image, *offset, data));
            }
            (Request::List(listing), _) => return self.compare(&listing),
            (Request::Identities(_) | Request::Diff { .. }, _) if self.older_versions_allowed => {}
            (Request::Identities(all), _) => return all.iter().try_for_each(|(name, it)| self.identify(name, *it)),
            (Request::Diff { base, target, ranges }, _) => {
                let verdict = self.check_diff(&base, &target, ranges.as_deref());
                return verdict.map_err(|why| format!("the diff from `{base}` to `{target}` is wrong: {why}"));
            }
            (_, Outcome::Refused) => {}
            (Request::Write { volume, edits, kind, durable }, outcome) => {
                let effect = Effect {
                    doubt: (!matches!(outcome, Outcome::Done)).then(|| self.answers.ask()),
                    acknowledged: ended,
                    durable,
                    batch: (kind == WriteKind::Batch).then_some(image(&mut self.images, &volume)?.batches + 1),
                    ordered: !matches!(outcome, Outcome::Failed),
                };
                self.write(&volume, &edits, &effect, submitted)?;
            }
            (Request::Flush { volume }, Outcome::Done) => {
                self.images.iter_mut().for_each(|(name, image)| image.flush(submitted, *name == volume));
            }
            (Request::Shutdown, Outcome::Done) => self.images.values_mut().for_each(|image| image.flush(ended, true)),
            (Request::Change(change), Outcome::Done) if self.permits(&change) => self.change(&change, ended)?,
            (Request::Change(change), Outcome::Done) => return Err(format!("{change:?} should have been refused")),
            (Request::Change(change), _) if self.permits(&change) => {
                if matches!(change, VolumeChange::Snapshot { .. }) {
                    self.change(&change, Tick::NEVER)?;
                }
                self.unsettled = Some(change);
            }
            _ => {}
        }
        Ok(())
    }

    pub fn crash(&mut self, loss: Loss) {
        self.images.values_mut().for_each(|image| image.crash(loss, self.answers.ask()));
    }

    pub fn allow_older_versions(&mut self) {
        self.older_versions_allowed = true;
    }

    fn write(&mut self, name: &str, edits: &[Edit], effect: &Effect, submitted: Tick) -> Result<(), Violation> {
        let volume = image(&mut self.images, name)?;
        volume.batches = effect.batch.unwrap_or(volume.batches);
        let touched = volume.write(edits, effect);
        self.remember(name, &touched);
        let capture = self.capture.as_ref().filter(|capture| capture.volume == name && submitted < capture.returned);
        if let Some((key, mut snapshot)) = capture.and_then(|capture| self.images.remove_entry(&capture.image)) {
            snapshot.maybe_copy(&self.images[name], touched, self.answers.ask());
            self.images.insert(key, snapshot);
        }
        Ok(())
    }

    fn remember(&mut self, name: &str, numbers: &[u64]) {
        for &number in numbers {
            self.ever
                .extend(self.images[name].contents(number).map(|data| XxHash3_64::oneshot_with_seed(number, data)));
        }
    }

    fn observe(&mut self, name: &str, offset: u64, data: &[u8]) -> Result<(), Violation> {
        for (number, in_block, in_data) in pieces(offset, data.len() as u64) {
            let verdict = if self.older_versions_allowed {
                self.was_ever(number, &data[in_data])
            } else {
                image(&mut self.images, name)?.observe(number, in_block, &data[in_data], &mut self.answers)
            };
            verdict.map_err(|why| format!("block {number} of `{name}` is wrong: {why}"))?;
            self.blocks_verified += 1;
        }
        Ok(())
    }

    fn was_ever(&self, number: u64, found: &[u8]) -> Result<(), String> {
        let whole = [found, &ZEROS[found.len()..]].concat();
        let known = whole == ZEROS || self.ever.contains(&XxHash3_64::oneshot_with_seed(number, &whole));
        if known { Ok(()) } else { Err("it holds no version that it ever had".to_owned()) }
    }

    /// A snapshot keeps the identity that it was first listed with, and no other ever has the same id.
    fn identify(&mut self, name: &str, found: Identity) -> Result<(), Violation> {
        match image(&mut self.images, name)?.identity.replace(found) {
            Some(known) if known != found => Err(format!("`{name}` had {known:?}, and now has {found:?}")),
            None if !self.ids.insert(found.id.0) => Err(format!("`{name}` has the id of another snapshot")),
            _ => Ok(()),
        }
    }

    fn check_diff(&self, base: &str, target: &str, ranges: Option<&[Difference]>) -> Result<(), Violation> {
        let (base, target) = self.images.get(base).zip(self.images.get(target)).ok_or("one should not exist")?;
        match (ranges, base.family == target.family) {
            (Some(ranges), true) => diff::check(base, target, ranges),
            (Some(_), false) => Err("they share no history, so it should have been refused".to_owned()),
            (None, true) => Err("they share their history, and it was refused".to_owned()),
            (None, false) => Ok(()),
        }
    }

    fn permits(&self, change: &VolumeChange) -> bool {
        let exists = |name: &str| self.images.contains_key(name);
        match change {
            VolumeChange::Create { volume, .. } => !exists(volume),
            VolumeChange::Snapshot { volume, .. } => exists(volume) && !exists(&change.image()),
            VolumeChange::Clone { name, .. } => exists(&change.image()) && !exists(name),
            _ => exists(&change.image()) && !change.new_name(&change.image()).is_some_and(|new| exists(&new)),
        }
    }

    fn change(&mut self, change: &VolumeChange, returned: Tick) -> Result<(), Violation> {
        let named = change.image();
        match change {
            VolumeChange::Create { size, .. } => drop(self.images.insert(named, Image::new(*size))),
            VolumeChange::Resize { volume, size } => {
                image(&mut self.images, volume)?.resize(*size);
                self.remember(volume, &[size / BLOCK]);
            }
            VolumeChange::Delete { volume } => self.images.retain(|name, _| name.split('@').next() != Some(volume)),
            VolumeChange::DeleteSnapshot { .. } => drop(self.images.remove(&named)),
            VolumeChange::Snapshot { volume, .. } => {
                self.copy(volume, &named)?;
                self.capture = Some(Capture { volume: volume.clone(), image: named, returned });
            }
            VolumeChange::Rollback { volume: name, .. } | VolumeChange::Clone { name, .. } => {
                self.copy(&named, name)?
            }
            VolumeChange::Rename { .. } | VolumeChange::RenameSnapshot { .. } => {
                let images = std::mem::take(&mut self.images).into_iter();
                self.images = images.map(|(name, image)| (change.new_name(&name).unwrap_or(name), image)).collect();
            }
        }
        Ok(())
    }

    fn copy(&mut self, from: &str, to: &str) -> Result<(), Violation> {
        let copy = image(&mut self.images, from)?.durable_copy();
        self.images.insert(to.to_owned(), copy);
        Ok(())
    }

    fn compare(&mut self, listing: &Listing) -> Result<(), Violation> {
        self.capture = None;
        // Of all changes, only a resize can make a version of a block that no write has made.
        let matters =
            |change: &VolumeChange| !self.older_versions_allowed || matches!(change, VolumeChange::Resize { .. });
        if let Some(change) = self.unsettled.take().filter(matters) {
            self.settle(&change, listing)?;
        }
        if self.older_versions_allowed {
            return Ok(());
        }
        let expected: Listing = self.images.iter().map(|(name, image)| (name.clone(), image.size)).collect();
        if expected == *listing { Ok(()) } else { Err(format!("the pool lists {listing:?}, and not {expected:?}")) }
    }

    fn settle(&mut self, change: &VolumeChange, listing: &Listing) -> Result<(), Violation> {
        let named = change.image();
        let happened = match change {
            VolumeChange::Create { volume: name, .. } | VolumeChange::Clone { name, .. } => listing.contains_key(name),
            VolumeChange::Delete { .. }
            | VolumeChange::DeleteSnapshot { .. }
            | VolumeChange::Rename { .. }
            | VolumeChange::RenameSnapshot { .. } => !listing.contains_key(&named),
            VolumeChange::Resize { volume, size } => listing.get(volume) == Some(size),
            VolumeChange::Snapshot { .. } => {
                self.images.retain(|name, _| *name != named || listing.contains_key(name));
                false
            }
            VolumeChange::Rollback { volume: name, .. } => {
                let snapshot = image(&mut self.images, &named)?.durable_copy();
                let volume = image(&mut self.images, name)?;
                if volume.size == snapshot.size {
                    volume.maybe_copy(&snapshot, 0..snapshot.size.div_ceil(BLOCK), self.answers.ask());
                }
                listing.get(name) != Some(&volume.size)
            }
        };
        if happened { self.change(change, Tick::NEVER) } else { Ok(()) }
    }
}

fn image<'a>(images: &'a mut BTreeMap<String, Image>, name: &str) -> Result<&'a mut Image, Violation> {
    images.get_mut(name).ok_or_else(|| format!("`{name}` answers requests, and should not exist"))
}
