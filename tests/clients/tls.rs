//! qemu and libnbd as clients over TLS, and nbdkit as a member over TLS.

use std::fs;
use std::process::Command;

use crate::support::{BLOCK, MIB, Pool, Process, Topology, eventually, stamped, text};
use crate::tool;

const VOLUME_BYTES: u64 = 16 * MIB;

fn start() -> Pool {
    Pool::started_with_tls(&Topology::new("linear").files(&[96]).volume("payroll", VOLUME_BYTES))
}

/// qemu's `--object` and `--image-opts` for the volume.
fn qemu_options(pool: &Pool, folder: &str) -> [String; 2] {
    let image = format!("driver=nbd,host=localhost,port={},export=payroll,tls-creds=tls", pool.tls_port());
    [format!("tls-creds-x509,id=tls,endpoint=client,dir={folder}"), image]
}

fn assert_fails(pool: &Pool, program: &str, arguments: &[&str]) {
    let output = Process::start(Command::new(program).current_dir(pool.folder()).args(arguments)).wait();
    assert!(!output.status.success() && output.stdout.is_empty(), "{program} {arguments:?}:\n{}", text(&output));
}

#[test]
fn qemu_img_nbdinfo_and_nbdcopy_connect() {
    let pool = start();
    let image = |version| stamped(0, VOLUME_BYTES / BLOCK, version);
    assert!(tool(&pool, "nbdinfo", &["--list", &pool.tls_uri("", "pki")]).contains("payroll"));

    pool.run(&["tls", "renew", "pki"]);
    pool.run(&["tls", "add-client", "pki", "laptop"]);
    fs::write(pool.path("in.img"), image(1)).unwrap();
    tool(&pool, "nbdcopy", &["--flush", "in.img", &pool.tls_uri("payroll", "laptop")]);
    pool.connect("payroll").verify(1);

    fs::write(pool.path("in.img"), image(2)).unwrap();
    let [object, target] = qemu_options(&pool, "pki");
    tool(&pool, "qemu-img", &["convert", "-n", "--object", &object, "--target-image-opts", "in.img", &target]);
    tool(&pool, "nbdcopy", &[&pool.tls_uri("payroll", "pki"), "out.img"]);
    assert!(fs::read(pool.path("out.img")).unwrap() == image(2));
    assert!(!pool.log().contains("WARN"), "{}", pool.log());
}

#[test]
fn no_tls_no_certificate_and_another_authority_are_refused() {
    let pool = start();
    let plain = format!("nbd://127.0.0.1:{}/payroll", pool.tls_port());
    assert_fails(&pool, "nbdinfo", &["--list", &plain]);
    assert_fails(&pool, "qemu-img", &["info", &plain]);
    pool.wait_for_log("without TLS");

    // Both trust the server, so it is the server that refuses.
    fs::create_dir(pool.path("bare")).unwrap();
    pool.run(&["tls", "init", "foreign", "--host", "localhost"]);
    let authorities = ["pki", "foreign"].map(|it| fs::read(pool.path(&format!("{it}/ca-cert.pem"))).unwrap()).concat();
    for (folder, logged) in [("bare", "showed no certificate"), ("foreign", "from another authority")] {
        fs::write(pool.path(&format!("{folder}/ca-cert.pem")), &authorities).unwrap();
        let ([object, image], uri) = (qemu_options(&pool, folder), pool.tls_uri("payroll", folder));
        assert_fails(&pool, "nbdinfo", &["--list", &uri]);
        assert_fails(&pool, "nbdcopy", &[&uri, "-"]);
        assert_fails(&pool, "qemu-img", &["info", "--object", &object, "--image-opts", &image]);
        assert!(eventually(|| pool.log().matches(logged).count() == 3), "{logged}");
    }
}

#[test]
fn nbdkit_serves_a_member() {
    let member = "nbds+unix:///?socket=kit.sock&tls-certificates=pki&tls-hostname=kit".to_owned();
    let mut pool = Pool::new(&Topology::new("linear").members([member]).volume("vol", VOLUME_BYTES));
    pool.run(&["tls", "init", "pki", "--host", "kit"]);
    let mut command = Command::new("nbdkit");
    command.current_dir(pool.folder()).args(["--exit-with-parent", "-U", "kit.sock", "-P", "kit.pid"]);
    let nbdkit =
        Process::start(command.args(["--tls=require", "--tls-certificates=pki", "--tls-verify-peer", "memory", "64M"]));
    assert!(eventually(|| pool.path("kit.pid").exists()), "{}", nbdkit.log());
    pool.up();
    pool.connect("vol").fill(1);
    pool.stop();
    pool.up();
    pool.connect("vol").verify(1);
    pool.stop();

    for name in ["pki/client-cert.pem", "pki/client-key.pem"] {
        fs::remove_file(pool.path(name)).unwrap();
    }
    let refusal = text(&pool.try_up(&[]).expect_err("it opened"));
    assert!(refusal.contains(" certificate"), "{refusal}");
}
