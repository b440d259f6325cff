//! Moves money between two accounts atomically, and reads the old balances from a snapshot.
//!
//! `cargo run --example ledger` makes a mirror in a temporary folder and runs it in this process.

use holdfast::{Batch, Error, Pool, Volume};

const TOPOLOGY: &str = r#"
pool = { name = "bank", layout = "mirror" }
disk = [
    { name = "a", path = "a.img", size = "64MiB" },
    { name = "b", path = "b.img", size = "64MiB" },
]
"#;

/// The accounts lie in different blocks, so two plain writes could be parted by a crash.
const ACCOUNTS: [u64; 2] = [100, 1 << 20];

fn balances(volume: &Volume) -> holdfast::Result<[u64; 2]> {
    let mut bytes = [[0; 8]; 2];
    volume.read_at(ACCOUNTS[0], &mut bytes[0])?;
    volume.read_at(ACCOUNTS[1], &mut bytes[1])?;
    Ok(bytes.map(u64::from_le_bytes))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let topology = folder.path().join("cluster.toml");
    std::fs::write(&topology, TOPOLOGY)?;

    // `Pool::connect(&topology)` would use a cluster that `holdfast up` is running.
    let pool = Pool::open(&topology)?;
    pool.create_volume("ledger", 8 << 20)?;
    let ledger = pool.attach("ledger")?;
    ledger.write_at(ACCOUNTS[0], &100u64.to_le_bytes())?;
    ledger.snapshot("opening")?;

    let [from, to] = balances(&ledger)?;
    let mut transfer = Batch::new();
    transfer.write_at(ACCOUNTS[0], &(from - 30).to_le_bytes());
    transfer.write_at(ACCOUNTS[1], &(to + 30).to_le_bytes());
    ledger.apply(transfer)?;
    ledger.flush()?;

    println!("now:        {:?}", balances(&ledger)?);
    println!("at opening: {:?}", balances(&pool.attach("ledger@opening")?)?);

    assert!(matches!(ledger.write_at(8 << 20, b"x"), Err(Error::OutOfRange { .. })));
    ledger.detach();
    assert_eq!(ledger.flush(), Err(Error::Detached));
    Ok(pool.close()?)
}
