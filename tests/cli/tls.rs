//! `holdfast tls`, and what `up` says of its settings.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use holdfast_nbd::ServerTls;

use crate::support::Pool;
use crate::{Commands, files, small};

#[test]
fn init_keeps_keys_private_and_overwrites_nothing() {
    let pool = Pool::new(&small("mirror", 2));
    for (options, mention) in [("", "--host"), ("--host nas:10809", "no port"), ("--host 0.0.0.0", "connect to")] {
        pool.fails(&format!("tls init pki {options}"), 2, &[mention]);
    }
    pool.ok("tls init pki --host NAS.example --host 192.0.2.7,[::1]");
    assert_eq!(ServerTls::load(&pool.path("pki")).unwrap().hosts(), ["nas.example", "192.0.2.7", "::1"]);
    for side in ["ca", "server", "client"] {
        assert_eq!(pool.path(&format!("pki/{side}-key.pem")).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    fs::remove_file(pool.path("pki/ca-key.pem")).unwrap();
    let before = files(&pool.path("pki"));
    assert_eq!(before.len(), 5);
    pool.fails("tls init pki --host nas", 1, &["ca-cert.pem already exists"]);
    pool.fails("tls renew pki", 1, &["cannot read pki/ca-key.pem"]);
    assert_eq!(files(&pool.path("pki")), before);
}

#[test]
fn renewal_changes_only_the_certificates_and_a_client_gets_only_its_own_key() {
    let pool = Pool::new(&small("mirror", 2));
    pool.ok("tls init pki --host nas --host 192.0.2.7");
    let before = files(&pool.path("pki"));
    pool.ok("tls renew pki");
    let changed = files(&pool.path("pki")).into_iter().filter(|(path, hash)| before[path] != *hash);
    let expected = ["pki/client-cert.pem", "pki/server-cert.pem"].map(|name| pool.path(name));
    assert_eq!(changed.map(|(path, _)| path).collect::<Vec<_>>(), expected);
    assert_eq!(ServerTls::load(&pool.path("pki")).unwrap().hosts(), ["nas", "192.0.2.7"]);

    pool.ok("tls add-client pki laptop");
    let expected =
        ["laptop/ca-cert.pem", "laptop/client-cert.pem", "laptop/client-key.pem"].map(|name| pool.path(name));
    assert_eq!(files(&pool.path("laptop")).into_keys().collect::<Vec<_>>(), expected);
    pool.fails("tls add-client pki laptop", 1, &["already exists"]);
}

#[test]
fn up_needs_its_certificates_and_warns_before_they_expire() {
    let mut pool = Pool::new(&small("mirror", 2));
    pool.listen_on_tcp("tls = \"pki\"");
    pool.fails("up", 1, &["pki/ca-cert.pem is missing"]);
    assert!(!pool.disk(0).exists());
    pool.ok("tls init pki --host nas --days 5");
    pool.up();
    pool.wait_for_log("server-cert.pem expires at");
    pool.wait_for_log("/pki&tls-hostname=nas");
}

#[test]
fn allow_remote_works_with_a_warning() {
    let mut pool = Pool::new(&small("mirror", 2));
    pool.listen_on_tcp("allow_remote = true");
    pool.up();
    pool.wait_for_log("`allow_remote` in [nbd] lets anyone");
    pool.wait_for_log("qemu-img info nbd://127.0.0.1:");
}
