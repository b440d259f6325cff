//! The status page, the metrics and the benchmarks, seen through outside tools: chromium, promtool, fio and nbdkit.

mod bench;
mod browser;
mod metrics;
mod status_page;
#[path = "../support/mod.rs"]
mod support;

use support::{MIB, Pool, Topology};

const VOLUME_BYTES: u64 = 48 * MIB;
/// The last disk's file. It would run a script if taken for markup, and end a label if not escaped.
const AWKWARD_PATH: &str = r#"<img src=x onerror="alert(1)">&é\.img"#;

/// A running raid5 pool with a full volume `vm` and its snapshot `monday`, and the address of its page.
fn watched_pool() -> (Pool, String) {
    let topology = Topology::new("raid5")
        .setting("io_timeout = \"60s\"")
        .table("[http]\nlisten = \"127.0.0.1:0\"")
        .files(&[64; 3])
        .table(&format!("[[disk]]\nname = \"d3\"\npath = '{AWKWARD_PATH}'\nsize = \"64MiB\""))
        .volume("vm", VOLUME_BYTES);
    let pool = Pool::started(&topology);
    pool.connect("vm").fill(1);
    pool.run(&["snapshot", "create", "vm@monday"]);
    let url = page_url(&pool);
    (pool, url)
}

fn page_url(pool: &Pool) -> String {
    assert!(support::eventually(|| pool.log().contains("Serving.")));
    pool.log().split_whitespace().find(|word| word.starts_with("http://")).expect("`up` names the page").to_owned()
}
