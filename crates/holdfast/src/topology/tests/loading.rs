use std::os::unix::fs::symlink;
use std::time::Duration;

use holdfast_cluster::Layout;

use super::home;
use crate::topology::{Endpoint, Topology};

const SMALL: &str = r#"[pool]
name = "tank"
layout = "mirror"

[[disk]]
name = "a"
path = "a.img"
size = "64M"

[[disk]]
name = "b"
path = "b.img"

[[volume]]
name = "vm"
size = 512
"#;

fn refusal(text: &str) -> String {
    let failure = Topology::load(&home(text).1).err().unwrap_or_else(|| panic!("accepted:\n{text}"));
    assert_eq!(failure.exit_code(), 2);
    failure.to_string()
}

#[test]
fn every_key_is_read() {
    let (_folder, home) = home(
        r#"pool = { name = "p", layout = "RAID 1", copies = 3, io_timeout = "250ms", heal_after = "1H" }
        cache = { size = 0, mode = "Write_Through" }
        nbd.listen = ["unix:my socket", "localhost:10809", "[::1]:0"]
        http = { listen = "0.0.0.0:80", allow_remote = true }
        chaos.enabled = true
        disk = [{ name = "a", path = "dé jà/a.img", size = "1.5 gib", spare = true }]
        volume = [{ name = "v", size = "1P", thin = true }]"#,
    );
    let Topology { options, volumes, nbd, http, chaos, .. } = Topology::load(&home).unwrap();
    assert_eq!((options.name.as_str(), options.layout), ("p", Layout::Mirror { copies: 3 }));
    assert_eq!((options.io_timeout, options.heal_after), (Duration::from_millis(250), Duration::from_secs(3600)));
    assert_eq!((options.cache_bytes, options.write_through, chaos), (0, true, true));
    let disk = &options.disks[0];
    assert_eq!((disk.location.as_str(), disk.size, disk.spare), ("dé jà/a.img", Some(3 << 29), true));
    assert_eq!((volumes[0].size, volumes[0].thin), (1 << 50, true));
    let tcp = |text: &str| Endpoint::Tcp(text.parse().unwrap());
    assert_eq!(nbd, [Endpoint::Unix(home.folder.join("my socket")), tcp("127.0.0.1:10809"), tcp("[::1]:0")]);
    assert_eq!(http.unwrap().address.port(), 80);
}

#[test]
fn a_pool_is_scrubbed_monthly_unless_it_says_never() {
    let every = |table: &str| Topology::load(&home(format!("{SMALL}{table}")).1).unwrap().upkeep.scrub_every;
    assert_eq!([every(""), every("[scrub]\nevery = 'never'")], [Some(Duration::from_secs(30 * 86_400)), None]);
}

#[test]
fn a_wrong_line_is_named_with_its_fix() {
    let cases = [
        ("layout =", "layuot =", "line 3: unknown [pool] key `layuot`; did you mean `layout`?"),
        ("[[volume]]", "[[volumes]]", "line 14: unknown table `volumes`; did you mean `volume`?"),
        ("[[volume]]", "[volume]", "line 14: `volume`: write each volume under its own [[volume]]"),
        ("[pool]", "[[pool]]", "line 1: `pool`: write this as one table"),
        ("[pool]", "\"disk[99999999999]\" = 1\n[pool]", "line 1: unknown table"),
        ("\"mirror\"", "\"raid7\"", "line 3: `layout` in [pool]: unknown layout `raid7`"),
        ("\"mirror\"", "\"mirror\"\ncopies = 2.6", "line 4: `copies` in [pool]: write a whole number"),
        ("\"mirror\"", "\"mirror\"\ncopies = 5", "line 4: `copies` in [pool]: a mirror has 2 to 4"),
        ("\"mirror\"", "\"raid5\"\ncopies = 2", "line 4: `copies` in [pool]: `copies` is for the mirror"),
        ("\"mirror\"", "\"mirror\"\nio_timeout = 5", "line 4: `io_timeout` in [pool]: `5` is not a duration"),
        ("\"mirror\"", "\"mirror\"\nio_timeout = \"0s\"", "1ms at least"),
        ("\"tank\"", "“tank”", "straight quotes"),
        ("\"tank\"", "1.10", "line 2: `name` in [pool]: write text in quotes"),
        ("\"64M\"", "64M", "line 8:"),
        ("\"64M\"", "\"15M\"", "line 8: `size` in [[disk]]: a disk holds 16 MiB at least"),
        ("\"64M\"", "6.4e7", "line 8: `size` in [[disk]]"),
        ("\"64M\"", "-1", "negative"),
        ("\"64M\"", "\"64M\"\nspare = \"no\"", "line 9: `spare` in [[disk]]: write true or false"),
        ("path = \"b.img\"", "", "line 10: `path` in [[disk]]: it is missing"),
        ("\"b.img\"", "\"x/../a.img\"", "line 12: `path` in [[disk]]: `b` and `a` are the same disk"),
        ("\"b.img\"", "\"~/b.img\"", "only a shell expands"),
        ("\"b.img\"", "\"data\\b.img\"", "control character"),
        ("\"b.img\"", "\"https://localhost/b\"", "neither a path nor"),
        ("\"b.img\"", "\"nbd+unix:///b\"", "socket="),
        ("\"b\"", "\"a\"", "line 11: `name` in [[disk]]: two disks are named `a`"),
        ("\"vm\"", "\"v@m\"", "line 15: `name` in [[volume]]: `v@m` is not a valid volume name"),
        ("512", "1000", "line 16: `size` in [[volume]]: 1000 bytes is not a multiple of 512"),
        ("512", "\"2PiB\"", "limit of 1 PiB"),
        ("512", "512\n[cache]\nmode = \"write-thru\"", "line 18: `mode` in [cache]: unknown mode"),
        ("512", "512\n[nbd]\nlisten = 10809", "line 18: `listen` in [nbd]: write text"),
        ("512", "512\n[nbd]\nlisten = \"nbd.sock\"", "`unix:nbd.sock`"),
        ("512", "512\n[alerts]\nremind = '1h'", "line 17: `command` in [alerts]: it is missing"),
        ("512", "512\n[alerts]\ncommand = 'mail -s pool root'", "line 18: `command` in [alerts]: no shell splits"),
        ("512", "512\n[scrub]\nevery = '10ms'", "line 18: `every` in [scrub]: give it 1s at least"),
        ("512", "512\n[[schedule]]\nname = 'a'", "`every` in [[schedule]]: it is missing"),
        (
            "512",
            "512\n[[schedule]]\nname = 'a'\nevery = '1h'\nkeep = {}",
            "line 20: `keep` in [[schedule]]: this keeps",
        ),
        ("512", "512\n[[schedule]]\nname = 'a'\nevery = '1h'\nkeep = { dialy = 7 }", "did you mean `daily`?"),
        ("512", "512\n[[schedule]]\nname = 'a'\nevery = '1h'\nvolumes = []", "the list is empty"),
    ];
    for (old, new, expected) in cases {
        let message = refusal(&SMALL.replacen(old, new, 1));
        assert!(message.contains(expected), "{new}: {message}");
    }
    assert!(refusal("").contains("no [pool] table"));
}

#[test]
fn only_loopback_is_served_unless_allowed() {
    for table in ["nbd", "http"] {
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:192.0.2.1]:1"] {
            let text = format!("{SMALL}[{table}]\nlisten = \"{address}\"\n");
            assert!(refusal(&text).contains("allow_remote = true"));
            assert!(Topology::load(&home(text + "allow_remote = true").1).is_ok());
        }
    }
}

#[test]
fn tls_serves_any_address_and_its_folder_starts_at_the_topology() {
    let (_folder, home) = home(format!("{SMALL}[nbd]\nlisten = \"0.0.0.0:1\"\ntls = \"pki\"\n"));
    assert_eq!(Topology::load(&home).unwrap().nbd_access, crate::topology::NbdAccess::Tls(home.folder.join("pki")));
    assert!(refusal(&format!("{SMALL}[nbd]\ntls = \"\"\n")).contains("is empty"));
    let twice = SMALL.replace("a.img", "nbd://localhost/x").replace("b.img", "nbds://localhost/x?tls-certificates=p");
    assert!(refusal(&twice).contains("same disk"));
}

#[test]
fn a_disk_listed_twice_through_a_link_is_refused() {
    let (_folder, home) = home(SMALL);
    let (a, b) = (home.folder.join("a.img"), home.folder.join("b.img"));
    let is_refused = || Topology::load(&home).is_err_and(|failure| failure.to_string().contains("the same disk"));
    symlink("a.img", &b).unwrap();
    assert!(is_refused(), "a link to a file that is yet to be created");
    std::fs::write(&a, "").unwrap();
    assert!(is_refused());
    std::fs::remove_file(&b).unwrap();
    assert!(!is_refused());
    std::fs::hard_link(&a, &b).unwrap();
    assert!(is_refused());
    assert!(
        refusal(&SMALL.replace("a.img", "nbd://localhost/x").replace("b.img", "NBD://127.0.0.1:10809/x"))
            .contains("same disk")
    );
}

#[test]
fn limits_are_named() {
    let repeated =
        |count: usize, entry: fn(usize) -> String| SMALL.to_owned() + &(0..count).map(entry).collect::<String>();
    let disk = |n| format!("[[disk]]\nname = \"d{n}\"\npath = \"d{n}\"\n");
    let volume = |n| format!("[[volume]]\nname = \"v{n}\"\nsize = 512\n");
    assert!(Topology::load(&home(repeated(62, disk)).1).is_ok());
    assert!(Topology::load(&home(repeated(4095, volume)).1).is_ok());
    assert!(refusal(&repeated(63, disk)).contains("the limit is 64"));
    assert!(refusal(&repeated(4096, volume)).contains("the limit is 4096"));
    assert!(refusal(&repeated(1 << 20, |_| "#".to_owned())).contains("limit of 1 MiB"));
    assert!(refusal(&format!("x = {}", "[".repeat(100_000))).contains("line 1"));
}
