//! Logs how far the migration of a pool from an older format has got.

use std::time::Duration;

use holdfast_cluster::Cluster;

const INTERVAL: Duration = Duration::from_secs(1);
/// A line is logged each time that so many more percent are done.
const STEP_PERCENT: u64 = 5;

/// Returns when no migration is under way. The engine logs its end.
pub async fn log_progress(cluster: Cluster) {
    let mut logged = None;
    while let Ok(status) = cluster.status().await
        && let Some(work) = status.work.iter().find(|work| work.kind == "migrate")
    {
        let percent = work.done_bytes.saturating_mul(100) / work.total_bytes.max(1);
        if logged.replace(percent / STEP_PERCENT) != Some(percent / STEP_PERCENT) {
            tracing::info!("migrating the block map to the present format: {percent}% done; the pool serves meanwhile");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
