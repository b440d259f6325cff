//! Faults for a running pool whose topology allows them.

use holdfast_cluster::{Moment, Target};
use holdfast_device::sim::Faults;

use super::power_cut::Unflushed;
use super::service::Service;
use crate::admin::{Injection, Reply};
use crate::failure::{Failure, Result};

pub struct Chaos {
    pub faults: Faults,
    pub unflushed: Unflushed,
}

impl Chaos {
    pub fn new() -> Self {
        Self { faults: Faults::new(crate::random()), unflushed: Unflushed::default() }
    }
}

pub async fn inject(service: &Service, injection: Injection) -> Result<Reply> {
    let Some(chaos) = &service.chaos else {
        return Err(Failure::Other(format!(
            "this pool does not allow faults; put `enabled = true` under [chaos] in {}, and restart the cluster",
            service.home.shown
        )));
    };
    let notice = match injection {
        Injection::Death(target, death) => {
            let actor = match &target {
                Target::Disk(name) => locate(service, name).await.map(|_| format!("disk:{name}"))?,
                manager => format!("{manager:?}").to_lowercase(),
            };
            service.cluster.kill(target, death, Moment::AfterMessages(0)).await?;
            format!("the actor {actor} was killed; its supervisor starts it again")
        }
        Injection::Fault { disk, fault } => {
            let notice =
                format!("disk `{disk}` has the fault {}; `holdfast chaos inject heal disk:{disk}` ends it", fault.kind);
            chaos.faults.inject(&locate(service, &disk).await?, fault);
            notice
        }
        Injection::Heal { disk } => {
            format!("faults ended on disk `{disk}`: {}", chaos.faults.heal(&locate(service, &disk).await?))
        }
        Injection::PowerCut(cut) => chaos.unflushed.cut(&service.cluster, cut).await?,
    };
    tracing::warn!("chaos: {notice}");
    Ok(Reply::Notice(notice))
}

/// During a replacement the name means the old disk.
async fn locate(service: &Service, name: &str) -> Result<String> {
    let disks = service.cluster.status().await?.disks;
    let disk = disks.into_iter().filter(|disk| disk.name == name).max_by_key(|disk| disk.leaving);
    disk.map(|disk| disk.path).ok_or_else(|| Failure::not_found("disk", name))
}
