//! Reading everything back.

use super::director::{Director, Flow};
use crate::scenario::Counter;

impl Director<'_> {
    /// Reads every volume and snapshot. Yields the blocks that are lost, by image and offset.
    pub async fn verify(&mut self) -> Flow<Vec<(String, u64)>> {
        self.settle_doubt().await?;
        self.unlock_all().await?;
        let lost = self.clients.read_everything().await;
        let mut counters = self.scene.counters.borrow_mut();
        let most = counters.entry(Counter::LostBlocks).or_default();
        *most = (lost.len() as u64).max(*most);
        Ok(lost)
    }

    pub async fn verify_after_start(&mut self) -> Flow {
        self.take_stock().await?;
        self.verify().await.map(drop)
    }
}
