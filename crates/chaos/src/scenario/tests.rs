//! Scenario files are read as people save them, and a wrong one is refused with its line and the choices.

use super::*;

const POOL: &str = "[pool]\nlayout = \"raid5\"\ndisks = [\"4MiB\", \"4MiB\", \"4MiB\"]\n";

fn parse(text: &str) -> Result<Scenario, ScenarioError> {
    Scenario::parse(text, Path::new("x.toml"))
}

#[test]
fn a_wrong_file_is_refused_with_the_way_out() {
    let cases = [
        (
            "[[step]]\ndo = 'read-eror'\ntarget = 'disk:a'",
            "line 4: unknown fault or operation `read-eror`; did you mean",
        ),
        ("[[step]]\ndo = 'melt'", "lost-write, misdirected-write"),
        ("[[step]]\ndo = 'kill'\ntarget = 'cash'", "The choices are: disk:NAME, parity, cache, volumes, coordinator"),
        ("[[step]]\ndo = 'wait'\n[[step]]\ndo = 'die'\ntarget = 'disk:z'", "line 6: unknown disk `z`"),
        ("[[step]]\ndo = 'hang'\ntraget = 'disk:a'", "line 6: unknown key `traget`; did you mean `target`?"),
        ("[[step]]\ndo = 'hang'", "needs `target`"),
        ("[[step]]\ndo = 'hang'\ntarget = 'cache'", "needs a disk"),
        ("[[step]]\ndo = 'scrub'\nrate = 0.5", "`rate` does not apply to `scrub`"),
        ("[[step]]\ndo = 'flip'\ntarget = 'a'\nrate = nan", "`rate` is above 0"),
        ("[[step]]\ndo = 'flip'\ntarget = 'a'\nrange = [9, 9]", "END is past START"),
        ("[[step]]\ndo = 'snapshot'\nvolume = 'vm'", "`vm@monday`"),
        ("[[step]]\ndo = 'snapshot'\nvolume = 'wm@s'", "did you mean `vm`?"),
        ("[[step]]\ndo = 'add'\ntarget = 'a'\nsize = '4M'", "already a disk `a`"),
        ("[[step]]\ndo = 'wait'\nafter = 5", "with a unit"),
        ("[[step]]\ndo = 'power-cut'\nwrites = 'torn'", "keep, drop, tear, mixed"),
        ("[expect]\nat_least = { repair = 1 }", "did you mean `repairs`?"),
        ("[[volume]]\nname = 'v'\nsize = 1000", "line 4: a scenario's volumes have a multiple of 512"),
        ("[workload]\nmix = {}", "`mix` needs a weight"),
        ("[workloads]", "did you mean `workload`?"),
        ("map_page_entries = 3", "`map_page_entries` is 4 or more"),
        ("copies = 2", "for the mirror layout only"),
    ];
    for (tail, expected) in cases {
        let message = parse(&format!("{POOL}{tail}")).unwrap_err().to_string();
        assert!(message.starts_with("x.toml, line ") && message.contains(expected), "{tail}: {message}");
    }
    assert!(parse("").unwrap_err().to_string().contains("missing key `pool`"));
}

#[test]
fn every_saved_form_means_the_same() {
    let clean = parse(&format!("{POOL}[[step]]\ndo = 'read-error'\ntarget = 'disk:a'\nrate = 1.0\n")).unwrap();
    let loose = "\u{FEFF}[pool]\r\nlayout = 'RAID-5'\r\ndisks = ['4 mib', '4M', 4194304]\r\n\
                 [[step]]\r\ndo = 'Read_Error'\r\ntarget = 'Disk: a'\r\nrate = 1\r\n";
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("été 1.toml");
    for bytes in [loose.as_bytes().to_vec(), loose.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(&path, bytes).unwrap();
        let loaded = Scenario::load(&path).unwrap();
        assert_eq!((loaded.pool.layout(), &loaded.pool.disks), (clean.pool.layout(), &clean.pool.disks));
        assert_eq!(loaded.steps[0].action(), clean.steps[0].action());
    }
}
