//! Access control lists do on a mount what they do on the host's file system.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::mounted::Mounted;
use crate::support::succeed;

const ROOT: &str = "env";
/// The second is in the first's group too.
const USERS: [&str; 4] = [
    "setpriv --reuid 7001 --regid 8001 --clear-groups",
    "setpriv --reuid 7002 --regid 8002 --groups 8001",
    "setpriv --reuid 7003 --regid 8003 --clear-groups",
    ROOT,
];

/// Prints whether each step works, and in the end all lists and modes and what each user may do.
fn script(seed: u64) -> String {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let (mut paths, mut dirs) = (vec!["top".to_owned()], vec!["top".to_owned()]);
    let mut script = "mkdir -m 777 top\n".to_owned();
    for step in 0..150 {
        let [path, dir] = [&paths, &dirs].map(|known| known.choose(rng).unwrap().clone());
        let user = if rng.random() { ROOT } else { USERS.choose(rng).unwrap() };
        let entry = |rng: &mut ChaCha8Rng| {
            let who = ["u:", "g:", "o:", "m:", "u:7002", "u:7003", "g:8001", "g:8003"].choose(rng).unwrap();
            format!("{who}:{}", [7, 7, 7, 6, 5, 4, 3, 0].choose(rng).unwrap())
        };
        let (entries, new) = (format!("{},{}", entry(rng), entry(rng)), format!("{dir}/{step}"));
        let umask = ["000", "002", "022", "027", "077"].choose(rng).unwrap();
        let command = match rng.random_range(0..12) {
            kind @ 0..4 => {
                paths.push(new.clone());
                dirs.extend((kind < 2 && user == ROOT).then(|| new.clone()));
                format!("umask {umask}; {} {new}", ["mkdir", "mkdir", "touch", "mkfifo"][kind])
            }
            4 | 5 => format!("setfacl -m {entries} {path}"),
            6 | 7 => format!("setfacl -d -m {entries} {dir}"),
            8 => format!("setfacl {} {path}", ["-b", "-k", "-x u:7002"].choose(rng).unwrap()),
            9 => format!("chown {} {path}", ["7001", "7002:8001", ":8003"].choose(rng).unwrap()),
            _ => format!("chmod 0{:04o} {path}", rng.random_range(0..0o1000) | [0o700, 0o2700].choose(rng).unwrap()),
        };
        script += &format!("{user} sh -c '{command}' 2>/dev/null && echo {step} works || echo {step} fails\n");
    }
    script += "all=$(find top | sort); getfacl -n $all; stat -c '%n %a' $all\n";
    let probe = "for p; do for a in r w x; do test -$a $p && echo $p $a; done; done; true";
    script + &USERS.map(|user| format!("echo {user}; {user} bash -c '{probe}' - $all\n")).concat()
}

#[test]
fn random_lists_modes_and_masks_give_the_same_access_as_on_the_host() {
    let fs = Mounted::new(16);
    fs::set_permissions(fs.pool.folder(), Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(fs.pool.path("host")).unwrap();
    for seed in 0..6 {
        let run = |place| succeed(&mut fs.shell(&format!("cd {place}; mkdir {seed}; cd {seed}\n{}", script(seed))));
        let (expected, found) = (run("../host"), run("."));
        assert!(expected.contains("default:mask") && expected.contains("fails"), "{expected}");
        let difference = expected.lines().zip(found.lines()).find(|(expected, found)| expected != found);
        assert!(expected == found, "seed {seed}: {difference:?}");
    }
    fs.remount();
    let list = |place| succeed(&mut fs.shell(&format!("cd {place}; getfacl -n $(find [0-9] | sort)")));
    assert_eq!(list("."), list("../host"));
    succeed(&mut fs.shell("mkdir cp; cp -a ../host/. cp; rsync -aAX ../host/ rsync"));
    assert!(list("cp") == list("../host") && list("rsync") == list("../host"));
    fs.check();
}
