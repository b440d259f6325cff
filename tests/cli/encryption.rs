//! Encrypted volumes: secrets, locks, key slots and blind replicas.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::{MIB, Pool, Topology, contains, text};
use crate::{Commands, assert_exit, pattern, small, words};

fn with_vault() -> Pool {
    let pool = Pool::new(&small("mirror", 2).encrypted_volume("vault", 4 * MIB));
    pool.key_file("vault.key", b"the first secret");
    pool
}

fn volume(pool: &Pool, name: &str) -> Value {
    let volumes = pool.json("volume list");
    volumes.as_array().unwrap().iter().find(|volume| volume["name"] == name).cloned().unwrap_or_default()
}

fn slots(pool: &Pool, name: &str) -> Vec<String> {
    let slots = pool.json(&format!("volume key list {name}"));
    slots.as_array().unwrap().iter().map(|slot| slot["slot"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_locked_volume_is_listed_and_refused_with_the_command_to_type() {
    let (mut pool, data) = (with_vault(), pattern(1, MIB + 100));
    pool.up();
    pool.write("vault --offset 7", &data);
    pool.ok("snapshot create vault@a");
    pool.ok("snapshot clone vault@a clone");
    let client = pool.connect("clone");
    pool.fails("volume lock vault", 1, &["in use", "--force"]);
    pool.ok("volume lock vault --force");
    assert!(client.read(0, 1).is_err());

    assert_eq!(["vault", "clone", "vm"].map(|name| volume(&pool, name)["locked"].clone()), [true, true, false]);
    assert!(pool.ok("volume list").contains("vault (locked)") && pool.ok("status").contains("vault (locked)"));
    for line in ["volume read vault", "volume read vault@a", "volume write vault", "fs format vault", "fs check vault"]
    {
        pool.fails(line, 1, &["holdfast volume unlock vault"]);
    }
    let library = holdfast::Pool::connect(pool.path("cluster.toml")).unwrap();
    assert!(
        matches!(library.attach("clone"), Err(holdfast::Error::Locked(why)) if why.contains("volume unlock clone"))
    );
    for line in ["snapshot create vault@b", "snapshot diff vault@a vault@b", "volume resize vault 8M", "scrub"] {
        pool.ok(line);
    }
    pool.fails("volume resize vault 9000448", 1, &["multiple of 4096"]);
    pool.fails("volume lock vm", 1, &["`vm` is not encrypted"]);

    pool.ok("volume unlock vault");
    assert!(pool.read("clone")[7..].starts_with(&data));
    pool.stop();
    pool.fails("volume unlock vault", 1, &["holdfast up"]);
    assert!(pool.read("vault@b")[7..].starts_with(&data), "a stopped pool uses the topology's key file");
    assert!(pool.files_with(&data[..32]).is_empty());
}

#[test]
fn a_bad_key_file_is_named_and_stops_nothing_else() {
    let mut pool = with_vault();
    let (path, note) = (pool.path("vault.key"), |pool: &Pool| pool.status()["notes"].to_string());
    std::fs::remove_file(&path).unwrap();
    pool.up();
    assert!(note(&pool).contains("vault.key does not exist") && volume(&pool, "vault").is_null(), "{}", note(&pool));
    pool.fails("volume create vault 1M", 1, &["--encrypt"]);
    pool.ok("snapshot create vm@a");
    assert_exit(&pool.feed("receive vault", &pool.try_run(&["send", "vm@a"]).stdout), 1, &["is not encrypted"]);
    pool.stop();
    pool.key_file("vault.key", b"right");
    pool.up();
    pool.write("vault", b"kept");
    pool.stop();

    for (contents, mode, why) in [("wrong", 0o600, "wrong key"), ("", 0o600, "is empty"), ("right", 0o640, "chmod 600")]
    {
        pool.key_file("vault.key", contents.as_bytes());
        std::fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
        pool.up();
        assert!(note(&pool).contains(why) && pool.log().contains(why), "{why}: {}", note(&pool));
        pool.fails("volume unlock vault", 1, &[why, "vault.key"]);
        pool.write("vm", b"served");
        pool.stop();
    }
    pool.up();
    pool.fails("volume unlock vault --key-file /dev/null", 1, &["cannot read the key file"]);
    pool.key_file("copy.key", b"right");
    pool.ok("volume unlock vault --key-file copy.key");
    assert_eq!((pool.read("vault --length 4"), note(&pool)), (b"kept".to_vec(), "[]".to_owned()));

    pool.edit_topology("name = \"vm\"", "name = \"vm\"\nkey_file = \"copy.key\"");
    assert!(pool.status()["topology_differences"].to_string().contains("`vm` is NOT encrypted"));
}

#[test]
fn slots_are_added_and_removed_but_never_the_last_that_is_known_to_work() {
    let mut pool = Pool::started(&small("mirror", 2));
    pool.fails("volume create vault 1M --encrypt", 2, &["no passphrase"]);
    for odd in [&b"a\ttab"[..], b"caf\xe9"] {
        assert_exit(&pool.feed("volume create vault 1M --encrypt", odd), 2, &["UTF-8"]);
    }
    pool.fails("volume create vault 512 --encrypt", 2, &["multiple of 4096"]);
    assert_exit(&pool.feed("volume create vault 1M --encrypt", b"first words\n"), 0, &[]);
    pool.write("vault", b"kept");
    let first = slots(&pool, "vault").remove(0);
    pool.fails(&format!("volume key remove vault {first} --yes"), 1, &["last key slot"]);

    pool.key_file("spare.key", b"spare");
    let add = "volume key add vault --new-key-file spare.key";
    assert_exit(&pool.feed(add, b"other words\n"), 1, &["wrong key"]);
    assert_exit(&pool.feed(add, b"first words"), 0, &[]);
    let remove = format!("volume key remove vault {first}");
    pool.ok("snapshot create vault@a");
    pool.ok("snapshot clone vault@a clone");
    pool.fails(&format!("{remove} --key-file spare.key"), 2, &["`clone` and `vault`", "--yes"]);
    pool.fails(&format!("{remove} --yes"), 2, &["--key-file"]);
    let removed = pool.try_run(&words(&format!("{remove} --yes --key-file spare.key")));
    assert_exit(&removed, 0, &["still opens replicas"]);

    pool.kill();
    pool.up();
    assert_eq!(pool.json("volume key list vault")[0]["kind"], json!("key-file"));
    assert_eq!((slots(&pool, "vault").len(), &volume(&pool, "vault")["locked"]), (1, &json!(true)));
    pool.ok("volume unlock vault --key-file spare.key");
    assert_eq!(pool.read("vault --length 4"), b"kept");
}

#[test]
fn piped_passphrases_mean_the_same_whether_or_not_the_declared_key_file_works() {
    let mut pool = with_vault();
    pool.up();
    for lines in ["old\n", "old\nnew\n"] {
        assert_exit(&pool.feed("volume key add vault", lines.as_bytes()), 0, &[]);
    }
    let remove = format!("volume key remove vault {} --yes", slots(&pool, "vault")[0]);
    assert_exit(&pool.feed(&remove, b"new\n"), 0, &["the topology's key file"]);
}

#[test]
fn a_replica_needs_no_key_and_opens_with_the_senders_secrets() {
    let (mut source, target) = (with_vault(), Pool::started(&Topology::new("raid5").files(&[32; 3])));
    let (replicate, data) = (format!("replicate vault -- {}", target.launcher().join(" ")), pattern(1, 2 * MIB));
    source.up();
    for (snapshot, data) in [("a", &data[..]), ("b", &[&[0; 8192], &data[..8192]].concat())] {
        source.ok("volume unlock vault");
        source.write("vault", data);
        source.ok("volume lock vault");
        source.ok(&format!("snapshot create vault@{snapshot}"));
        source.ok(&replicate);
    }
    assert!(!contains(&source.try_run(&["send", "vault@a"]).stdout, &data[..32]));
    assert!(target.files_with(&data[..32]).is_empty() && volume(&target, "vault")["locked"] == true);

    // The new slot travels although no snapshot does.
    source.key_file("new.key", b"the second secret");
    source.ok("volume key add vault --new-key-file new.key");
    source.ok(&replicate);
    target.ok(&format!("volume unlock vault --key-file {}", source.path("new.key").display()));
    source.ok("volume unlock vault");
    assert!(target.read("vault@a").starts_with(&data) && target.read("vault") == source.read("vault"));
}

#[test]
fn two_copies_of_a_pool_encrypt_the_same_blocks_with_different_nonces() {
    let (mut first, second) = (with_vault(), with_vault());
    first.up();
    first.stop();
    for disk in 0..2 {
        std::fs::copy(first.disk(disk), second.disk(disk)).unwrap();
    }
    // The seals of a stream's one frame are followed by its blocks, and then by a short last frame.
    let [one, other] = [&first, &second].map(|pool| {
        pool.write("vault", &[1; 4 * 4096]);
        pool.ok("snapshot create vault@a");
        let sent = pool.try_run(&["send", "vault@a"]);
        assert!(sent.status.success(), "{}", text(&sent));
        sent.stdout[sent.stdout.len() - 25 - 4 * (4096 + 32)..sent.stdout.len() - 25].to_vec()
    });
    assert_eq!(slots(&first, "vault"), slots(&second, "vault"));
    let halves: std::collections::HashSet<_> = one.chunks(16).chain(other.chunks(16)).collect();
    assert_eq!(halves.len(), (one.len() + other.len()) / 16);
}
