use std::process::Command;

use crate::browser::Browser;
use crate::metrics::scrape;
use crate::support::{Process, eventually};
use crate::{AWKWARD_PATH, page_url, watched_pool};

#[test]
fn the_page_follows_a_pool_live_and_admits_when_it_is_gone() {
    let (mut pool, url) = watched_pool();
    let mut browser = Browser::open(&url);
    browser.expect("#health", "healthy");
    browser.expect("#volumes", "monday");
    browser.expect("#disks .path", AWKWARD_PATH);
    assert_eq!((browser.count("#disks tr"), browser.count("main img")), (4, 0));
    assert_eq!(browser.count("form, input, button"), 0);

    pool.run(&["snapshot", "create", "vm@tuesday"]);
    browser.expect("#volumes", "tuesday");
    let listed: serde_json::Value = serde_json::from_str(&pool.run(&["snapshot", "list", "--json"])).unwrap();
    browser.expect("#snapshots tr", "vm@tuesday");
    browser.expect("#snapshots .path", listed[1]["id"].as_str().unwrap());
    let shown = "Date.parse(document.querySelector('#snapshots time').textContent.replace('\u{202f}', ' '))";
    browser.until(&format!("{shown} === Date.parse({})", listed[1]["created"]));
    crate::support::succeed(pool.command(&["replicate", "vm", "--as", "copy", "--"]).args(pool.launcher()));
    browser.expect("#replicas", "copy in this pool");
    browser.expect("#replicas", "/copy of vm");
    assert!(scrape(&pool).contains(r#"holdfast_replica_age_seconds{volume="copy",target=""} "#));
    let connection = pool.connect("vm");
    let reading = "parseFloat(document.querySelector('#graphs .key.first b').textContent) > 0";
    assert!(eventually(|| connection.read(0, 256).is_ok() && browser.evaluate(reading) == true));
    browser.until("document.querySelector('#graphs .curve.first').getBBox().height > 0");
    browser.assert_clean(&url);

    drop(connection);
    pool.stop();
    browser.expect("#offline", "not answering");
    browser.expect("#health", "unknown");
}

#[test]
fn the_page_shows_a_lost_disk_and_its_rebuild() {
    let (mut pool, _) = watched_pool();
    pool.stop();
    std::fs::remove_file(pool.disk(1)).unwrap();
    pool.up();
    let url = page_url(&pool);
    let mut browser = Browser::open(&url);
    browser.expect("#health", "degraded");
    browser.expect("#disks", "missing");
    browser.expect("#problems", "d1");

    // The new disk takes a few MiB a second, so the rebuild lasts long enough to be seen.
    let (socket, ready, rate) = (pool.path("new.sock"), pool.path("new.pid"), pool.path("rate"));
    let mut nbdkit = Command::new("nbdkit");
    nbdkit.args(["--foreground", "--filter=rate", "--unix"]).arg(&socket).arg("--pidfile").arg(&ready);
    nbdkit.args(["memory", "64M", "rate=8M"]).arg(format!("rate-file={}", rate.display()));
    let _disk = Process::start(&mut nbdkit);
    assert!(eventually(|| ready.exists()));
    pool.run(&["disk", "replace", "d1", &format!("nbd+unix:///?socket={}", socket.display())]);
    browser.expect("#work", "% · ");
    browser.expect("#disks", "rebuilding");
    let metrics = scrape(&pool);
    assert!(metrics.contains("holdfast_work_size_bytes{kind=") && metrics.contains(r#"replaced="true""#), "{metrics}");

    std::fs::write(rate, "8G").unwrap();
    browser.expect("#health", "healthy");
    browser.until("document.getElementById('work-card').hidden");
    browser.expect("#events", "d1");
    browser.assert_clean(&url);
}
