//! A member that another pool serves over TLS.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::{MIB, Pool, Topology, eventually, text};

/// A pool that serves the volumes `one` and `two`.
fn server() -> Pool {
    Pool::started_with_tls(&Topology::new("linear").files(&[128]).volume("one", 24 * MIB).volume("two", 24 * MIB))
}

/// A mirror of a file, `d0`, and of the server's `one`, `d1`. It has been filled, and is stopped.
fn mirror(server: &Pool) -> Pool {
    let topology = Topology::new("mirror").files(&[24]).members([server.tls_uri("one", "certs")]);
    let mut pool = Pool::new(&topology.volume("vol", 4 * MIB));
    pool.run(&["tls", "add-client", server.path("pki").to_str().unwrap(), "certs"]);
    pool.up();
    pool.connect("vol").fill(1);
    pool.stop();
    pool
}

#[test]
fn a_member_holds_data_and_its_folder_starts_at_the_topology() {
    let server = server();
    let mut pool = mirror(&server);
    let from_below = |arguments: &[&str]| {
        let mut command = pool.command(&["-c", "../cluster.toml"]);
        crate::support::succeed(command.current_dir(pool.path("certs")).args(arguments))
    };
    from_below(&["disk", "replace", "d1", &server.tls_uri("two", "../certs")]);
    assert_eq!(pool.disk_status("d1")["path"], server.tls_uri("two", "certs"));
    fs::remove_file(pool.disk(0)).unwrap();
    pool.up_with(&["--read-only"]);
    pool.connect("vol").verify(1);
}

#[test]
fn status_says_why_a_member_is_missing_and_it_returns_once_that_is_put_right() {
    let server = server();
    let mut pool = mirror(&server);
    let set_mode =
        |pool: &Pool, mode| fs::set_permissions(pool.path("certs/client-key.pem"), Permissions::from_mode(mode));
    set_mode(&pool, 0o644).unwrap();
    server.run(&["tls", "renew", "pki", "--host", "elsewhere"]);
    pool.up();
    pool.wait_for_log("client-key.pem is a private key that others can read");
    set_mode(&pool, 0o600).unwrap();
    let status = || text(&pool.try_run(&["status"]));
    assert!(eventually(|| status().contains("not for the host name `localhost`")), "{}", status());
    server.run(&["tls", "renew", "pki", "--host", "localhost"]);
    pool.wait_for_health("healthy");
    pool.connect("vol").verify(1);
    assert!(!pool.log().contains("PRIVATE") && !server.log().contains("PRIVATE"));
}

#[test]
fn a_plain_entry_in_the_topology_never_stands_in_for_a_tls_address() {
    let server = server();
    let pool = mirror(&server);
    let entry = format!("\n[[disk]]\nname = \"d2\"\npath = \"nbd://localhost:{}/two\"\n", server.tls_port());
    fs::write(pool.path("cluster.toml"), fs::read_to_string(pool.path("cluster.toml")).unwrap() + &entry).unwrap();
    let output = pool.try_run(&["disk", "add", "d2", &server.tls_uri("two", "certs")]);
    assert!(output.status.code() == Some(1) && text(&output).contains("without TLS"), "{}", text(&output));
}
