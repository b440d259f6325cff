//! No sequence of requests may wedge the pool, or take what another volume has reserved.

use holdfast_cluster::Error;

use super::*;

async fn share_of_capacity(cluster: &Cluster, percent: u64) -> u64 {
    cluster.status().await.unwrap().capacity_bytes * percent / 100 / 4096 * 4096
}

/// Zeros over shared blocks grow the map. `zero` must be refused before that fills the pool.
fn clones_are_zeroed_until_refused(zero: impl AsyncFn(&Cluster, &str) -> Result<()>) {
    simulate(async |rack| {
        // With smaller pages it takes fewer clones.
        let mut options = options(MIRROR, &["a", "b"]);
        (options.tuning.map_page_entries, options.tuning.journal_entries) = (Some(128), Some(2048));
        let cluster = try_start(&rack, options).await.unwrap();
        fill(&create(&cluster, "origin", share_of_capacity(&cluster, 93).await).await, 1).await.unwrap();
        snapshot(&cluster, "origin").await;
        let names: Vec<String> = (0..24).map(|index| format!("clone{index}")).collect();
        for name in names.iter().cloned() {
            cluster
                .change(Change::Clone { volume: "origin".to_owned(), snapshot: "s".to_owned(), name })
                .await
                .unwrap();
        }
        let mut refusals = 0;
        for name in &names {
            match zero(&cluster, name).await {
                Err(Error::NoSpace { .. }) => refusals += 1,
                other => other.unwrap(),
            }
        }
        assert!((1..names.len() - 2).contains(&refusals), "{refusals}");
        for name in names {
            cluster.change(Change::DeleteVolume { name, force: false }).await.unwrap();
        }
        assert_in_order(&cluster).await;
        assert!(holds(&attach(&cluster, "origin").await, 1).await);
    });
}

#[test]
fn trimming_clones_cannot_fill_the_pool() {
    clones_are_zeroed_until_refused(async |cluster, name| {
        let volume = attach(cluster, name).await;
        volume.zero(0, volume.size(), false).await
    });
}

#[test]
fn trimming_clones_in_small_pieces_cannot_fill_the_pool() {
    clones_are_zeroed_until_refused(async |cluster, name| {
        let (volume, piece) = (attach(cluster, name).await, 63 * 4096);
        for offset in (0..volume.size() - piece).step_by(piece as usize) {
            volume.zero(offset, piece, false).await?;
        }
        Ok(())
    });
}

#[test]
fn shrinking_clones_cannot_fill_the_pool() {
    clones_are_zeroed_until_refused(async |cluster, name| {
        cluster.change(Change::ResizeVolume { name: name.to_owned(), size: 4096, force: false }).await
    });
}

#[test]
fn trimming_under_a_snapshot_takes_no_other_volumes_reservation() {
    simulate(async |rack| {
        // With a short journal, the trim is still being resolved when the writes come.
        let mut options = options(MIRROR, &["a", "b"]);
        options.tuning.journal_entries = Some(64);
        let cluster = try_start(&rack, options).await.unwrap();
        let size = share_of_capacity(&cluster, 48).await;
        let (first, second) = (create(&cluster, "first", size).await, create(&cluster, "second", size).await);
        fill(&first, 1).await.unwrap();
        snapshot(&cluster, "first").await;
        first.zero(0, size, true).await.unwrap();
        assert!(matches!(fill(&first, 2).await, Err(Error::NoSpace { .. })));
        fill(&second, 3).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().notes.len(), 1);
    });
}

#[test]
fn a_rollback_to_a_size_that_no_longer_fits_is_refused() {
    simulate(async |rack| {
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        let size = share_of_capacity(&cluster, 90).await;
        create(&cluster, "first", size).await;
        snapshot(&cluster, "first").await;
        cluster.change(Change::ResizeVolume { name: "first".to_owned(), size: 4096, force: true }).await.unwrap();
        create(&cluster, "second", size).await;
        let rollback = Change::Rollback { volume: "first".to_owned(), snapshot: "s".to_owned(), force: true };
        assert!(matches!(cluster.change(rollback).await, Err(Error::NoSpace { .. })));
    });
}

#[test]
fn what_is_set_aside_for_trims_costs_no_volume_its_reservation() {
    simulate(async |rack| {
        let mut options = options(MIRROR, &["a", "b"]);
        options.tuning.journal_entries = Some(64);
        let cluster = try_start(&rack, options).await.unwrap();
        // Most of the family's data is in a clone, so each trim is expected to need far more marks than it does.
        cluster.change(Change::CreateVolume { name: "origin".to_owned(), size: 1 << 30, thin: true }).await.unwrap();
        attach(&cluster, "origin").await.write(0, vec![1; MIB as usize].into(), true).await.unwrap();
        snapshot(&cluster, "origin").await;
        let mut clones = Vec::new();
        for name in (0..16).map(|index| format!("clone{index}")) {
            let clone = Change::Clone { volume: "origin".to_owned(), snapshot: "s".to_owned(), name: name.clone() };
            cluster.change(clone).await.unwrap();
            clones.push(attach(&cluster, &name).await);
        }
        clones.pop().unwrap().write(MIB, vec![2; 20 * MIB as usize].into(), true).await.unwrap();
        cluster.settle().await.unwrap();
        let reserved = create(&cluster, "thick", cluster.status().await.unwrap().available_bytes - 64 * 4096).await;
        for clone in &clones {
            clone.zero(0, clone.size(), false).await.unwrap();
        }
        fill(&reserved, 3).await.unwrap();
        assert_in_order(&cluster).await;
    });
}
