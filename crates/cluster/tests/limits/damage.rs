//! Damage beyond the redundancy costs only what it hit.

use holdfast_cluster::{Error, MAP_PAGE_MAGIC};

use super::*;

/// Spoils the chosen blocks on both halves of a stopped mirror.
fn spoil(rack: &Rack, is_chosen: impl Fn(&[u8]) -> bool) {
    for location in ["a", "b"] {
        let spoil = |medium: &mut holdfast_device::sim::Medium| {
            let chosen: Vec<u64> = medium.written().into_iter().filter(|&it| is_chosen(medium.block(it))).collect();
            assert!(!chosen.is_empty());
            chosen.into_iter().for_each(|block| medium.overwrite(block * 4096 + 100, &[0xee; 64]));
        };
        rack.with_medium(location, spoil).unwrap();
    }
}

#[test]
fn a_write_under_a_lost_map_page_outlasts_giving_it_up_and_harms_nothing_beside_it() {
    simulate(async |rack| {
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        fill(&create(&cluster, "v", 16 * MIB).await, 1).await.unwrap();
        create(&cluster, "w", MIB / 4).await;
        cluster.shutdown().await.unwrap();
        spoil(&rack, |block| block[..4] == MAP_PAGE_MAGIC && block[4] == 0 && block[10..12] == [0; 2]);

        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        let (v, w) = (attach(&cluster, "v").await, attach(&cluster, "w").await);
        v.write(0, vec![2; 4096].into(), false).await.unwrap();
        fill(&w, 3).await.unwrap();
        cluster.shutdown().await.unwrap();

        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        let (v, w) = (attach(&cluster, "v").await, attach(&cluster, "w").await);
        assert!(holds(&w, 3).await);
        assert_eq!(v.read(0, 4096).await.unwrap().concat(), [2; 4096]);
        assert_eq!(v.read(4096, 4096).await, Err(Error::Lost));
        let lost = cluster.status().await.unwrap().lost;
        assert_eq!((lost.len(), lost[0].volume.as_str(), lost[0].offset), (1, "v", 4096));
        cluster.change(Change::GiveUp { most_bytes: lost[0].length }).await.unwrap();
        assert_eq!(v.read(0, 4096).await.unwrap().concat(), [2; 4096]);
        let left = cluster.status().await.unwrap().lost;
        assert!(left.len() == 1 && left[0].offset == 4096 && left[0].length <= lost[0].length, "{left:?}");
        fill(&v, 4).await.unwrap();
        assert_in_order(&cluster).await;
        assert!(holds(&v, 4).await && cluster.status().await.unwrap().lost.is_empty());
    });
}

#[test]
fn a_lost_last_block_of_an_odd_size_can_be_overwritten() {
    simulate(async |rack| {
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        create(&cluster, "v", MIB + 1024).await.write(MIB, vec![7; 1024].into(), false).await.unwrap();
        cluster.shutdown().await.unwrap();
        spoil(&rack, |block| block[..1024] == [7; 1024]);

        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        let volume = attach(&cluster, "v").await;
        assert_eq!(volume.read(MIB, 1024).await, Err(Error::Lost));
        fill(&volume, 8).await.unwrap();
        assert!(holds(&volume, 8).await);
    });
}

#[test]
fn a_member_without_roots_still_counts_as_redundancy() {
    simulate(async |rack| {
        let cluster = start(&rack, Layout::Raid5, &["a", "b", "c"]).await;
        fill(&create(&cluster, "v", 4 * MIB).await, 1).await.unwrap();
        cluster.shutdown().await.unwrap();
        let spoil = |medium: &mut holdfast_device::sim::Medium| {
            let roots = holdfast_cluster::Regions::of_member(medium.block(0)).unwrap().roots;
            roots.iter().for_each(|root| medium.overwrite(root.start, &[0; 512]));
        };
        rack.with_medium("a", spoil).unwrap();
        rack.remove("b");
        assert!(holds(&attach(&start(&rack, Layout::Raid5, &["a", "b", "c"]).await, "v").await, 1).await);
    });
}
