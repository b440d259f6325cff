//! `volume rename` and `snapshot rename`.

use serde_json::json;

use crate::support::{MIB, Pool, stamped};
use crate::{Commands, pattern, running_and_stopped, small, stopped};

const PENDING: &str = ".holdfast-cluster.toml.rename";

fn names(pool: &Pool) -> Vec<String> {
    pool.status()["volumes"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn data_snapshots_and_the_topology_follow_a_rename() {
    running_and_stopped(&small("mirror", 2), |pool| {
        let data = pattern(1, MIB);
        pool.write("vm", &data);
        pool.ok("snapshot create vm@a");
        pool.ok("snapshot create vm@b");
        pool.edit_topology("name = \"vm\"", "name = \"vm\" # Keep me.");
        let topology = pool.topology();
        pool.ok("volume rename vm web");
        pool.ok("snapshot rename web@a web@z");
        assert_eq!(pool.topology(), topology.replace("\"vm\"", "\"web\""));
        assert!(pool.read("web --length 1M") == data && pool.read("web@z --length 1M") == data);
        assert_eq!(names(pool), ["web"]);
        assert_eq!(pool.status()["volumes"][0]["snapshots"], json!(["z", "b"]), "the oldest stays first");
        assert!(!pool.path(PENDING).exists());
    });
}

#[test]
fn a_refused_rename_changes_nothing() {
    running_and_stopped(&small("mirror", 2).volume("db", MIB), |pool| {
        pool.ok("snapshot create vm@a");
        pool.ok("snapshot create vm@b");
        let (topology, volumes) = (pool.topology(), pool.status()["volumes"].clone());
        for line in ["volume rename vm db", "volume rename vm vm", "snapshot rename vm@a vm@b"] {
            pool.fails(line, 1, &["already exists"]);
        }
        for line in ["volume rename nope db", "snapshot rename vm@nope vm@b", "snapshot rename nope@a nope@b"] {
            pool.fails(line, 1, &["there is no", "nope"]);
        }
        assert_eq!((pool.topology(), &pool.status()["volumes"]), (topology, &volumes));
        assert!(!pool.path(PENDING).exists());
    });
}

#[test]
fn clients_stay_with_their_volume_and_not_with_its_name() {
    let pool = Pool::started(&small("mirror", 2).table("[chaos]\nenabled = true"));
    pool.ok("snapshot create vm@a");
    let library = holdfast::Pool::connect(pool.path("cluster.toml")).unwrap();
    let (client, reader, attached) = (pool.connect("vm"), pool.connect("vm@a"), library.attach("vm").unwrap());
    client.fill(1);
    pool.fails("volume rename vm web", 0, &["still connected", "`web`"]);
    pool.ok("snapshot rename web@a web@b");
    pool.ok("volume create vm 1M");
    client.write(0, 1, 2).unwrap();
    assert!(pool.connect("web").read(0, 1).unwrap() == stamped(0, 1, 2));

    pool.fails("chaos inject power-cut vm --unflushed drop", 0, &["0 dropped"]);
    attached.snapshot("c").unwrap();
    let volumes = pool.status()["volumes"].clone();
    assert_eq!((&volumes[0]["snapshots"], &volumes[0]["clients"]), (&json!([]), &json!([])));
    assert_eq!(volumes[1]["snapshots"], json!(["b", "c"]));
    pool.ok("volume delete vm --yes");
    pool.fails("volume delete web --yes", 1, &["in use"]);
    pool.fails("snapshot delete web@b --yes", 1, &["in use"]);
    reader.read(0, 1).unwrap();
    pool.fails("chaos inject power-cut web --unflushed drop", 0, &["1 dropped"]);
}

#[test]
fn a_crash_between_the_pool_and_the_topology_creates_no_empty_volume() {
    for is_pool_renamed in [false, true] {
        let mut pool = stopped(&small("mirror", 2));
        pool.write("vm", b"mine");
        if is_pool_renamed {
            pool.ok("volume rename vm web");
            pool.edit_topology("\"web\"", "\"vm\"");
        }
        std::fs::write(pool.path(PENDING), "vm web\n").unwrap();
        assert_eq!(pool.status()["topology_differences"], json!([]));
        pool.up();
        let name = if is_pool_renamed { "web" } else { "vm" };
        assert_eq!((names(&pool), pool.read(&format!("{name} --length 4"))), (vec![name.to_owned()], b"mine".into()));
        assert!(pool.topology().contains(&format!("\"{name}\"")) && !pool.path(PENDING).exists());
    }
}

#[test]
fn the_topology_may_have_the_new_name_already() {
    for entry in ["name = \"web\"", "name = \"web\"\nsize = \"4M\"\n[[volume]]\nname = \"vm\""] {
        let pool = stopped(&small("mirror", 2));
        pool.write("vm", b"mine");
        pool.edit_topology("name = \"vm\"", entry);
        pool.ok("volume rename vm web");
        assert_eq!(pool.read("web --length 4"), b"mine");
        assert_eq!((names(&pool), &pool.status()["topology_differences"]), (vec!["web".to_owned()], &json!([])));
    }
}
