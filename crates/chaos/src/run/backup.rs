//! A second pool, with a director of its own: its own disks, faults, power supply and final checks.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::try_join;
use tokio::sync::Mutex;

use super::director::{Director, Flow, Stop};
use super::replicas::Replicas;
use super::{Entry, Failure, Report};
use crate::signal::Flag;

pub struct Backup<'a> {
    director: Mutex<Director<'a>>,
    /// Its faults were beyond its redundancy, so it takes no more steps.
    is_ruined: Cell<bool>,
}

impl<'a> Backup<'a> {
    /// Yields nothing once the pool is ruined.
    async fn direct<T>(&self, work: impl AsyncFnOnce(&mut Director<'a>) -> Flow<T>) -> Flow<Option<T>> {
        if self.is_ruined.get() {
            return Ok(None);
        }
        let director = &mut *self.director.lock().await;
        let scene = director.scene.clone();
        let outcome = scene.failed.unless(Box::pin(async {
            // Its power may have failed while nobody was looking.
            director.survive(async |_| Ok(())).await?;
            work(director).await
        }));
        match (outcome.await, scene.failure.take()) {
            (_, Some(Failure { promise, message })) | (Some(Err(Stop::Failed(Failure { promise, message }))), _) => {
                Err(Stop::Failed(Failure { promise, message: format!("on the backup, {message}") }))
            }
            (outcome, None) => {
                let value = outcome.and_then(Result::ok);
                self.is_ruined.set(value.is_none());
                Ok(value)
            }
        }
    }

    /// Adds its part to the report. Yields whether a step with `every_op` got to cut it.
    pub async fn conclude(&self, report: &mut Report) -> bool {
        let (own, was_cut) = self.director.lock().await.conclude().await;
        let timeline = own.timeline.into_iter();
        report.timeline.extend(timeline.map(|Entry { at_ms, text }| Entry { at_ms, text: format!("backup: {text}") }));
        report.timeline.sort_by_key(|entry| entry.at_ms);
        report.faults_injected += own.faults_injected;
        report.blocks_verified += own.blocks_verified;
        let both = report.trace_hash.clone() + &own.trace_hash;
        report.trace_hash = format!("{:016x}", twox_hash::XxHash3_64::oneshot(both.as_bytes()));
        was_cut
    }
}

impl<'a> Director<'a> {
    pub fn add_backup(&mut self, director: Self) {
        let director = Mutex::new(Self { replicas: Some(Replicas::default()), ..director });
        self.backup = Some(Rc::new(Backup { director, is_ruined: Cell::new(false) }));
    }

    /// Has the backup's director do some work, if there is a backup and it is not ruined.
    pub async fn on_backup<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> Flow<T>) -> Flow<Option<T>> {
        self.on_both(async |_| Ok(()), work).await
    }

    /// Does work here and on the backup side by side. This pool goes on recovering until both have ended.
    pub async fn on_both<T>(
        &mut self,
        here: impl AsyncFnOnce(&mut Self) -> Flow,
        there: impl AsyncFnOnce(&mut Self) -> Flow<T>,
    ) -> Flow<Option<T>> {
        let (Some(backup), has_ended) = (self.backup.clone(), Flag::default()) else { return Ok(None) };
        let there = async { backup.direct(there).await.inspect(|_| has_ended.set(true)) };
        let here = async {
            self.survive(here).await?;
            while !self.survive(async |_| has_ended.raised().map(Ok).await).await? {}
            Ok(())
        };
        try_join(Box::pin(here), Box::pin(there)).await.map(|((), value)| value)
    }
}
