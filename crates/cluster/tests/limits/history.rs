//! Members that have been apart are told from those that have only been away.

use holdfast_cluster::{Error, LastSeen, Refusal};

use super::*;

async fn write_on(rack: &Rack, layout: Layout, disks: &[&str], byte: u8) {
    let cluster = start(rack, layout, disks).await;
    fill(&attach(&cluster, "v").await, byte).await.unwrap();
    cluster.shutdown().await.unwrap();
}

async fn new_pool(rack: &Rack, layout: Layout, disks: &[&str]) {
    let cluster = start(rack, layout, disks).await;
    fill(&create(&cluster, "v", MIB).await, 1).await.unwrap();
    cluster.shutdown().await.unwrap();
}

async fn refusal(rack: &Rack, options: Options) -> Option<Refusal> {
    match try_start(rack, options).await {
        Err(Error::Refused { reason, .. }) => Some(reason),
        _ => None,
    }
}

#[test]
fn an_absent_member_of_the_discarded_side_is_rebuilt_when_it_returns() {
    simulate(async |rack| {
        let layout = Layout::Mirror { copies: 3 };
        new_pool(&rack, layout, &["a", "b", "c"]).await;
        write_on(&rack, layout, &["b", "c"], 2).await;
        write_on(&rack, layout, &["b", "c"], 3).await;
        start(&rack, layout, &["a"]).await.shutdown().await.unwrap();
        let preferring = Options { prefer: Some("a".to_owned()), ..options(layout, &["a", "b"]) };
        try_start(&rack, preferring).await.unwrap().shutdown().await.unwrap();
        let cluster = start(&rack, layout, &["a", "b", "c"]).await;
        assert_in_order(&cluster).await;
        cluster.shutdown().await.unwrap();
        assert!(holds(&attach(&start(&rack, layout, &["c"]).await, "v").await, 1).await);
    });
}

#[test]
fn halves_have_diverged_even_if_one_has_replaced_the_other() {
    simulate(async |rack| {
        new_pool(&rack, MIRROR, &["a", "b"]).await;
        let cluster = start(&rack, MIRROR, &["a"]).await;
        cluster.change(Change::ReplaceDisk { disk: disk("b", "c"), overwrite: false }).await.unwrap();
        cluster.settle().await.unwrap();
        cluster.shutdown().await.unwrap();
        for byte in 2..10 {
            write_on(&rack, MIRROR, &["b"], byte).await;
        }
        assert_eq!(refusal(&rack, options(MIRROR, &["b", "c"])).await, Some(Refusal::Diverged));
    });
}

#[test]
fn an_image_from_before_the_remembered_history_is_not_overwritten_unasked() {
    simulate(async |rack| {
        let disks = ["a", "b", "c"];
        new_pool(&rack, Layout::Raid5, &disks).await;
        let image = rack.with_medium("c", |medium| medium.clone()).unwrap();
        for _ in 0..70 {
            start(&rack, Layout::Raid5, &disks).await.shutdown().await.unwrap();
        }
        write_on(&rack, Layout::Raid5, &disks, 2).await;
        rack.insert("c", image);
        assert_eq!(refusal(&rack, options(Layout::Raid5, &disks)).await, Some(Refusal::Diverged));
        let preferring = Options { prefer: Some("a".to_owned()), ..options(Layout::Raid5, &disks) };
        let cluster = try_start(&rack, preferring).await.unwrap();
        assert_in_order(&cluster).await;
        assert!(holds(&attach(&cluster, "v").await, 2).await);
    });
}

#[test]
fn preferring_a_disk_does_not_excuse_a_stale_one() {
    simulate(async |rack| {
        new_pool(&rack, MIRROR, &["a", "b"]).await;
        let seen = std::sync::Arc::new(std::sync::Mutex::new(None::<LastSeen>));
        let note = seen.clone();
        let noting = Options {
            on_seen: Some(std::sync::Arc::new(move |it| {
                *note.lock().unwrap() = Some(it);
                Box::pin(async {})
            })),
            ..options(MIRROR, &["a"])
        };
        try_start(&rack, noting).await.unwrap().shutdown().await.unwrap();
        let (prefer, last_seen) = (Some("a".to_owned()), *seen.lock().unwrap());
        assert_eq!(
            refusal(&rack, Options { prefer, last_seen, ..options(MIRROR, &["b"]) }).await,
            Some(Refusal::Stale)
        );
    });
}

#[test]
fn a_remembered_path_is_not_followed_when_the_topology_gives_another() {
    simulate(async |rack| {
        new_pool(&rack, Layout::Raid5, &["a", "b", "c"]).await;
        let cluster = start(&rack, Layout::Raid5, &["a", "b", "c"]).await;
        cluster.change(Change::AddDisk { disk: disk("d", "d"), overwrite: false }).await.unwrap();
        cluster.shutdown().await.unwrap();
        for (listed, path) in [(None, "d"), (Some(disk("d", "elsewhere")), "elsewhere")] {
            let mut options = options(Layout::Raid5, &["a", "b", "c"]);
            options.disks.extend(listed);
            let cluster = try_start(&rack, options).await.unwrap();
            assert_eq!(cluster.status().await.unwrap().disks[3].path, path);
            cluster.shutdown().await.unwrap();
        }
    });
}
