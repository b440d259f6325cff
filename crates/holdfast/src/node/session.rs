//! One caller's requests, answered in turn.

use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use holdfast_cluster::{Diff, Edit, Error, Pending, Volume};
use tokio::sync::mpsc::UnboundedReceiver;

use super::service::{Service, check_attached};
use super::transfer::Running;
use super::{declared_mounts, inject, mounts};
use crate::admin::{Call, MAX_DATA_BYTES, Reply, Request};
use crate::failure::{Failure, Result};
use crate::secrets;

/// How long a question about a transfer waits for its end.
const PROGRESS_EVERY: Duration = Duration::from_millis(250);

pub struct Session {
    service: Rc<Service>,
    attached: Option<Volume>,
    diff: Option<Diff>,
    transfer: Option<Running>,
}

impl Session {
    pub fn new(service: Rc<Service>) -> Self {
        Self { service, attached: None, diff: None, transfer: None }
    }

    pub async fn answer_calls(mut self, mut calls: UnboundedReceiver<Call>) {
        while let Some((request, files, reply)) = calls.recv().await {
            let _ = reply.send(self.answer(request, files).await);
        }
    }

    /// May be dropped half way, when the caller goes. Work of several steps is therefore run as a task of its own.
    pub async fn answer(&mut self, request: Request, files: Vec<OwnedFd>) -> Result<Reply> {
        let service = self.service.clone();
        let cluster = &self.service.cluster;
        match request {
            Request::Status => {
                let mut status = service.write_back.follow().await?;
                status.notes.extend(service.duties.troubles().into_iter().map(|(_, text)| text));
                status.notes.extend(service.key_troubles.notes(&status));
                status.notes.extend(service.unmounted.notes(&service));
                Ok(Reply::Status(status.into()))
            }
            Request::Stats => Ok(Reply::Stats(cluster.stats().await?.into())),
            Request::Usage => Ok(Reply::Usage(cluster.usage().await?)),
            Request::Settle => {
                let settled = cluster.settle().await;
                service.write_back.follow().await?;
                Ok(settled.map(|()| Reply::Done)?)
            }
            Request::Change(change) => {
                to_the_end(async move { Ok(service.change(change).await?.map_or(Reply::Done, Reply::Notice)) }).await
            }
            Request::Keys(name) => Ok(Reply::Keys(cluster.keys(&name).await?)),
            Request::Unlock(name, key) => {
                secrets::hide_memory()?;
                cluster.unlock(&name, key).await?;
                to_the_end(async move { Ok(declared_mounts::retry(&service).map(|()| Reply::Done).await) }).await
            }
            Request::Lock { name, force } => Ok(cluster.lock(&name, force).await.map(|()| Reply::Done)?),
            Request::Inject(injection) => to_the_end(async move { inject::inject(&service, injection).await }).await,
            Request::Fs(request) => to_the_end(async move { mounts::answer(&service, request).await }).await,
            Request::Diff { base, target, client } => {
                self.diff = Some(cluster.diff(&base, &target, &printable(&client)).await?);
                self.diff_page().await
            }
            Request::DiffPage => self.diff_page().await,
            Request::Transfer { transfer, client } => {
                let files = files.try_into().map_err(|_| Error::Invalid("a transfer needs two files".to_owned()))?;
                let (client, names) = (printable(&client), service.names_with_key_files().await);
                self.transfer = Some(Running::start(cluster.clone(), transfer, client, names, files)?);
                self.progress().await
            }
            Request::Progress => self.progress().await,
            Request::Attach { name, access, client } => {
                self.attached = Some(cluster.attach(&name, access, &printable(&client)).await?);
                Ok(Reply::Done)
            }
            Request::Detach => {
                self.volume()?.detach();
                self.attached = None;
                Ok(Reply::Done)
            }
            Request::Size => Ok(Reply::Size(check_attached(self.volume()?)?.size())),
            Request::Read { offset, length } => {
                Ok(Reply::Data(self.volume()?.read(offset, bounded(length as usize)?).await?))
            }
            Request::Write { offset, data } => self.write(self.volume()?.write(offset, data, false)).await,
            Request::Zero { offset, length } => self.write(self.volume()?.zero(offset, length, false)).await,
            Request::Batch(edits) => {
                bounded(edits.iter().map(Edit::data_bytes).sum())?;
                self.write(self.volume()?.batch(edits)).await
            }
            Request::Flush => Ok(self.volume()?.flush().await.map(|()| Reply::Done)?),
            Request::Snapshot(name) => {
                let volume = self.volume()?.clone();
                to_the_end(async move { service.snapshot(&volume, name).await.map(|()| Reply::Done) }).await
            }
        }
    }

    /// The last page, or an error, lets go of the snapshots.
    async fn diff_page(&mut self) -> Result<Reply> {
        let mut diff = self.diff.take().ok_or(Error::Detached)?;
        let page = diff.next_page().await?;
        self.diff = (!page.is_last()).then_some(diff);
        Ok(Reply::DiffPage(page))
    }

    async fn progress(&mut self) -> Result<Reply> {
        let mut transfer = self.transfer.take().ok_or(Error::Detached)?;
        match tokio::time::timeout(PROGRESS_EVERY, transfer.outcome()).await {
            Ok(outcome) => outcome.map(Reply::Transferred),
            Err(_) => Ok(Reply::Progress(self.transfer.insert(transfer).progress())),
        }
    }

    fn volume(&self) -> Result<&Volume> {
        self.attached.as_ref().ok_or(Error::Detached.into())
    }

    async fn write(&self, submitted: Pending<()>) -> Result<Reply> {
        self.service.forget_unflushed(self.volume()?);
        Ok(submitted.await.map(|()| Reply::Done)?)
    }
}

impl Drop for Session {
    /// A write whose caller has gone must not land after a later caller's.
    fn drop(&mut self) {
        if let Some(volume) = &self.attached {
            volume.detach();
        }
    }
}

fn printable(client: &str) -> String {
    client.chars().filter(|c| !c.is_control()).take(100).collect()
}

fn bounded(bytes: usize) -> Result<usize> {
    if bytes > MAX_DATA_BYTES {
        return Err(
            Error::Invalid(format!("{bytes} bytes are past the limit of {MAX_DATA_BYTES} for a request")).into()
        );
    }
    Ok(bytes)
}

async fn to_the_end(work: impl Future<Output = Result<Reply>> + 'static) -> Result<Reply> {
    tokio::task::spawn_local(work).await.map_err(|error| Failure::Other(format!("the request failed: {error}")))?
}
