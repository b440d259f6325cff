//! A member that has been damaged stays suspect through crashes, until a whole scrub has read it.

use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Cluster, DiskState, Health, Options};
use holdfast_device::sim::Cut;

use crate::{MIB, MIRROR, attach, create, fill, holds, options, simulate, start, try_start};

#[test]
fn no_power_cut_during_the_repair_of_its_labels_makes_a_wiped_member_healthy() {
    simulate(async |rack| {
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        fill(&create(&cluster, "vm", 4 * MIB).await, 1).await.unwrap();
        cluster.shutdown().await.unwrap();
        rack.with_medium("b", |medium| medium.overwrite(0, &vec![0; 3 * MIB as usize]));
        let wiped = ["a", "b"].map(|disk| rack.with_medium(disk, |medium| medium.clone()).unwrap());
        let mut suspected = 0;
        for cut_ms in (0..150).step_by(3) {
            for (disk, medium) in ["a", "b"].into_iter().zip(&wiped) {
                rack.insert(disk, medium.clone());
            }
            let process = tokio::task::LocalSet::new();
            let life = async {
                let _cluster = Cluster::start(options(MIRROR, &["a", "b"]), Rc::new(rack.clone())).await;
                std::future::pending::<()>().await
            };
            let _ = tokio::time::timeout(Duration::from_millis(cut_ms), process.run_until(life)).await;
            rack.power_cut(Cut::Drop);
            drop(process);

            let looker = try_start(&rack, Options { read_only: true, ..options(MIRROR, &["a", "b"]) }).await.unwrap();
            suspected += usize::from(looker.status().await.unwrap().disks[1].state == DiskState::Suspect);
            looker.shutdown().await.unwrap();
            let cluster = start(&rack, MIRROR, &["a", "b"]).await;
            cluster.settle().await.unwrap();
            assert_eq!(cluster.status().await.unwrap().health, Health::Healthy);
            cluster.shutdown().await.unwrap();
            rack.remove("a");
            let alone = start(&rack, MIRROR, &["a", "b"]).await;
            assert!(holds(&attach(&alone, "vm").await, 1).await, "after a cut at {cut_ms} ms");
            alone.abort().await.unwrap();
        }
        assert!(suspected > 10, "{suspected}");
    });
}
