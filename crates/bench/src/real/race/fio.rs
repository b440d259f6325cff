//! One fio job against an NBD export.

use std::process::Command;
use std::time::Instant;

use holdfast_nbd::{Client, Uri};
use serde::Deserialize;

use crate::error::{Attempt, Error, Result};
use crate::real::process::run;

#[derive(Deserialize)]
struct Report {
    jobs: [Job; 1],
}

#[derive(Deserialize)]
struct Job {
    read: Direction,
    write: Direction,
}

#[derive(Deserialize)]
struct Direction {
    total_ios: u64,
    #[serde(rename = "runtime")]
    runtime_ms: u64,
}

/// Runs a job, given as fio's own options. If it wrote, the time of a closing flush counts too.
pub(super) async fn requests_per_second(uri: &Uri, size: u64, options: &str) -> Result<f64> {
    let mut command = Command::new("fio");
    // As a thread, the job ends when fio is killed.
    command.args(["--name=race", "--thread", "--output-format=json", "--ioengine=nbd"]);
    command.arg(format!("--uri={uri}")).arg(format!("--size={size}")).args(options.split(' '));
    let output = run(&mut command).await?;
    let json =
        output.find('{').map(|start| &output[start..]).ok_or_else(|| Error::failed("read fio's report", &output))?;
    let Report { jobs: [Job { read, write }] } = serde_json::from_str(json).to("read fio's report")?;

    let mut seconds = read.runtime_ms.max(write.runtime_ms) as f64 / 1e3;
    if write.total_ios > 0 {
        let (client, began) = (Client::connect(uri).await?, Instant::now());
        client.flush().await?;
        seconds += began.elapsed().as_secs_f64();
        client.disconnect().await;
    }
    Ok((read.total_ios + write.total_ios) as f64 / seconds)
}
