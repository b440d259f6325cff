//! What a client's handle and the engine both know about an attachment.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};

use holdfast_crypto::VolumeKey;
use holdfast_format::ViewId;
use tokio::sync::Notify;

use super::Listing;
use crate::api::{Access, Error, Result, SnapshotId};

/// The longest batch, for clients on any thread.
#[derive(Default)]
pub(crate) struct Gauge {
    max_batch_bytes: AtomicUsize,
}

impl Gauge {
    /// A client that has asked for the limit can rely on it, although the pool may shrink.
    pub fn raise(&self, max_batch_bytes: usize) {
        self.max_batch_bytes.fetch_max(max_batch_bytes, SeqCst);
    }

    pub fn max_batch_bytes(&self) -> usize {
        self.max_batch_bytes.load(SeqCst)
    }
}

/// A client's hold on an attachment, which ends when this is dropped.
pub(crate) struct Attached(pub Arc<Attachment>);

impl Attached {
    pub fn share(&self) -> Arc<Attachment> {
        self.0.clone()
    }
}

impl std::ops::Deref for Attached {
    type Target = Attachment;

    fn deref(&self) -> &Attachment {
        &self.0
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.end();
    }
}

pub(crate) struct Attachment {
    pub view: ViewId,
    pub identity: Option<SnapshotId>,
    name: Mutex<String>,
    pub client: String,
    pub access: Access,
    pub is_encrypted: bool,
    /// It is let go of when the attachment ends, however long the client keeps its handle.
    key: Mutex<Option<VolumeKey>>,
    size_bytes: AtomicU64,
    has_ended: AtomicBool,
    ending: Notify,
    /// How many failures of batches the client has seen, and how many there have been.
    failures_seen: AtomicU64,
    failures: AtomicU64,
    last_failure: Mutex<Option<Error>>,
}

impl Attachment {
    pub fn new(listing: &Listing, access: Access, client: String, key: Option<VolumeKey>) -> Self {
        let attachment = Self {
            view: listing.id,
            identity: listing.identity,
            name: Mutex::default(),
            client,
            access,
            is_encrypted: listing.key.is_some(),
            key: Mutex::new(key),
            size_bytes: AtomicU64::default(),
            has_ended: AtomicBool::default(),
            ending: Notify::new(),
            failures_seen: AtomicU64::default(),
            failures: AtomicU64::default(),
            last_failure: Mutex::default(),
        };
        attachment.follow(listing);
        attachment
    }

    pub fn follow(&self, listing: &Listing) {
        self.size_bytes.store(listing.size_bytes, SeqCst);
        self.name.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&listing.name);
    }

    pub fn name(&self) -> String {
        self.name.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(SeqCst)
    }

    /// `None` if the volume is not encrypted. The caller does not keep it across a wait.
    pub fn key(&self) -> Result<Option<VolumeKey>> {
        if !self.is_encrypted {
            return Ok(None);
        }
        let key = self.key.lock().unwrap_or_else(PoisonError::into_inner).clone();
        key.map(Some).ok_or_else(|| if self.stands() { Error::locked(&self.name()) } else { Error::Detached })
    }

    pub fn stands(&self) -> bool {
        !self.has_ended.load(SeqCst)
    }

    pub fn end(&self) {
        self.has_ended.store(true, SeqCst);
        self.key.lock().unwrap_or_else(PoisonError::into_inner).take();
        self.ending.notify_waiters();
    }

    pub async fn ended(&self) {
        let ending = self.ending.notified();
        if self.stands() {
            ending.await;
        }
    }

    /// The series of a batch submitted now. When a batch fails, so does the rest of its series; the next series
    /// starts when the client has seen that.
    pub fn series(&self) -> u64 {
        self.failures_seen.load(SeqCst)
    }

    pub fn fail_series(&self, series: u64, why: &Error) {
        if self.failures.fetch_max(series + 1, SeqCst) <= series {
            *self.last_failure.lock().unwrap_or_else(PoisonError::into_inner) = Some(why.clone());
        }
    }

    /// Fails as the series did, if it has.
    pub fn check_series(&self, series: u64) -> Result<()> {
        let failure = || self.last_failure.lock().unwrap_or_else(PoisonError::into_inner).clone();
        (self.failures.load(SeqCst) > series).then(failure).flatten().map_or(Ok(()), Err)
    }

    pub fn see_failure(&self, series: u64) {
        self.failures_seen.fetch_max(series + 1, SeqCst);
    }
}
