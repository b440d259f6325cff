//! The steps that hold a snapshot, release it, and delete it as retention would.

use holdfast_cluster::Change;

use super::Promise;
use super::director::{Director, Flow, broken};
use super::volumes::is_refusal;
use crate::checker::VolumeChange;
use crate::scenario::SnapshotCare;

impl Director<'_> {
    /// Yields why it was not done, if it was not or may not have been.
    pub async fn care_for(&mut self, name: &str, care: SnapshotCare) -> Flow<Result<(), String>> {
        let (volume, snapshot) = name.split_once('@').map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap_or_default();
        let is_settled = self.settle_doubt().await?;
        let all = self.status().await?.volumes.into_iter().filter(|it| it.name == volume);
        let found = all.flat_map(|it| it.snapshot_details).find(|it| it.name == snapshot);
        let Some((id, holds)) = found.filter(|_| is_settled).and_then(|it| Some((it.id?, it.holds))) else {
            return Ok(Err(format!("`{name}` is not known to exist")));
        };
        match care {
            SnapshotCare::Hold => {
                let answer = self.plain_change(Change::Hold { volume, snapshot, tag: "chaos".to_owned() }).await;
                self.held.extend(answer.is_ok().then_some(id));
                Ok(answer)
            }
            SnapshotCare::Release => {
                self.held.remove(&id);
                Ok(self.plain_change(Change::Release { volume, snapshot, tag: None }).await)
            }
            SnapshotCare::Expire => {
                let request = Change::Expire { volume: volume.clone(), snapshot: snapshot.clone(), id };
                let answer = self.change_volumes_by(VolumeChange::DeleteSnapshot { volume, snapshot }, request).await?;
                if answer.is_ok() && !holds.is_empty() {
                    return broken(Promise::NoLoss, format!("`{name}` was held, and retention deleted it"));
                }
                Ok(answer)
            }
        }
    }

    /// Makes a change that the checker need not know of.
    pub async fn plain_change(&mut self, change: Change) -> Result<(), String> {
        let (scene, excused) = (self.scene.clone(), self.scene.ledger.borrow().excuse());
        let answer = scene.bounded("a change", self.clients.largest_bytes(), self.cluster().change(change)).await;
        if let Some(error) = answer.as_ref().err().filter(|error| !is_refusal(error)) {
            scene.judge("a change", error, excused).await;
            self.unsettled.get_or_insert_default();
        }
        answer.map_err(|error| error.to_string())
    }
}
