//! The step that compares two snapshots.

use holdfast_cluster::{Difference, Error};

use super::director::{Director, Flow};
use crate::checker::Request;
use crate::scenario::Counter;

/// The stretch of the map that one page of a comparison may cover, as a length of data.
const PAGE_BYTES: u64 = 16 << 20;

impl Director<'_> {
    /// Yields why they were not compared, if they were not.
    pub async fn diff(&mut self, base: &str, target: &str) -> Flow<Result<(), String>> {
        if !self.settle_doubt().await? {
            return Ok(Err("the outcome of an earlier change is not yet known".to_owned()));
        }
        if [base, target].iter().any(|name| self.trails.contains_key(*name)) {
            return Ok(Err("the checker has no model of a file system's blocks".to_owned()));
        }
        let (scene, excused) = (self.scene.clone(), self.scene.ledger.borrow().excuse());
        let answer = self.collect_differences(base, target).await;
        match &answer {
            Ok(ranges) => {
                scene.count(Counter::DiffRanges, ranges.len() as u64);
                // Reading leaves the model one version of each block.
                self.clients.read(base).await;
                self.clients.read(target).await;
            }
            Err(Error::Invalid(_)) => {}
            Err(error) => {
                let is_absent = [base, target].iter().any(|name| self.clients.volume(name).is_none());
                if !(is_absent && matches!(error, Error::NotFound { .. })) {
                    scene.judge("a diff", error, excused).await;
                }
                return Ok(Err(error.to_string()));
            }
        }
        let seen = Request::Diff { base: base.to_owned(), target: target.to_owned(), ranges: answer.clone().ok() };
        scene.check(|checker| checker.state(seen));
        Ok(answer.map(drop).map_err(|error| error.to_string()))
    }

    async fn collect_differences(&self, base: &str, target: &str) -> Result<Vec<Difference>, Error> {
        let (scene, cluster, mut ranges) = (&self.scene, self.cluster(), Vec::new());
        let mut diff = scene.within(scene.patience, "attaching", cluster.diff(base, target, "chaos")).await?;
        loop {
            let page = scene.bounded("a page of a diff", PAGE_BYTES, diff.next_page()).await?;
            ranges.extend(&page.ranges);
            if page.is_last() {
                return Ok(ranges);
            }
        }
    }
}
