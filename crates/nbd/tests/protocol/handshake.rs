//! Choosing an export.

use holdfast_nbd::{Client, ClientError};

use crate::raw::{READ, Raw, choice, message, option, queries, request};
use crate::{MIB, Rig, local};

const ERROR: u32 = 1 << 31;

#[tokio::test]
async fn lists_exports_and_explains_a_refusal() {
    local(async {
        let rig = Rig::new(MIB);
        assert_eq!(Client::list(&rig.uri("").address).await.unwrap(), ["disk", "disk@old"]);
        let refusal = Client::connect(&rig.uri("other")).await.unwrap_err();
        assert_eq!(refusal, ClientError::Refused("there is no `other`".into()));
    })
    .await;
}

#[tokio::test]
async fn info_describes_an_export_and_leaves_no_attachment() {
    local(async {
        let rig = Rig::new(MIB);
        let mut raw = Raw::greeted(&rig.path, 3).await;
        let sizes = (3, message!(3u16, 1u32, 4096u32, 32u32 << 20));
        let export = |flags: u16| (3, message!(0u16, MIB as u64, flags));
        assert_eq!(raw.ask(6, &choice("disk")).await, [export(0x96d), sizes.clone(), (1, vec![])]);
        assert_eq!(raw.ask(6, &choice("disk@old")).await, [export(0x107), sizes, (1, vec![])]);
        assert!(rig.memory.clients.borrow().is_empty());

        assert_eq!(raw.kinds(7, &choice("disk")).await, [3, 3, 1]);
        assert_eq!(*rig.memory.clients.borrow(), [format!("NBD client (pid {})", std::process::id())]);
    })
    .await;
}

#[tokio::test]
async fn export_name_works_with_and_without_padding() {
    local(async {
        let rig = Rig::new(MIB);
        for (flags, padding) in [(0, 124), (1, 124), (3, 0)] {
            let mut raw = Raw::greeted(&rig.path, flags).await;
            raw.send(&[option(1, b"disk"), request(READ, 0, 0, 1)].concat()).await;
            assert_eq!(raw.receive(10 + padding).await, message!(MIB as u64, 0x96d_u16; vec![0; padding]));
            assert_eq!(raw.reply().await, 0);
        }
        let mut raw = Raw::greeted(&rig.path, 3).await;
        raw.send(&option(1, b"other")).await;
        assert_eq!(raw.drain().await, 0);
    })
    .await;
}

#[tokio::test]
async fn bad_options_are_declined_and_negotiation_goes_on() {
    local(async {
        let rig = Rig::new(MIB);
        let mut raw = Raw::greeted(&rig.path, 3).await;
        for (number, data, error) in [
            (5, vec![], 1),
            (999, vec![7; 100], 1),
            (3, vec![0], 3),
            (8, vec![0], 3),
            (7, message!(u32::MAX, 0u16), 3),
            (7, [choice("disk"), vec![0]].concat(), 3),
            (9, message!(0u32, u32::MAX), 3),
            (10, queries("disk", &["base:allocation"]), 3),
            (7, choice("other"), 6),
            (7, message!(1u32, 0xff_u8, 0u16), 6),
            (7, vec![0; MIB], 9),
        ] {
            assert_eq!(raw.kinds(number, &data).await, [ERROR | error], "option {number}");
        }
        assert_eq!(raw.kinds(2, &[]).await, [1]);
        assert_eq!(raw.drain().await, 0);
        assert_eq!(Raw::greeted(&rig.path, 4).await.drain().await, 0);
    })
    .await;
}

#[tokio::test]
async fn block_status_is_agreed_for_one_export_only() {
    local(async {
        let rig = Rig::new(MIB);
        let mut raw = Raw::greeted(&rig.path, 3).await;
        assert_eq!(raw.kinds(8, &[]).await, [1]);
        assert_eq!(raw.kinds(9, &queries("disk", &[])).await, [4, 1]);
        assert_eq!(raw.kinds(9, &queries("disk", &["base:"])).await, [4, 1]);
        assert_eq!(raw.kinds(10, &queries("disk", &["base:", "qemu:x"])).await, [1]);
        assert_eq!(raw.kinds(10, &queries("disk@old", &["base:allocation"])).await, [4, 1]);
        assert_eq!(raw.kinds(7, &choice("disk")).await, [3, 3, 1]);
        raw.send(&request(7, 0, 0, 4096)).await;
        let invalid = message!(0x668e_33ef_u32, 1u16, 0x8001_u16, crate::raw::COOKIE, 6u32, 22u32, 0u16);
        assert_eq!(raw.receive(26).await, invalid);
    })
    .await;
}
