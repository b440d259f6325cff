//! Whole openings on simulated disks: of pools that the first release wrote, and of damaged members.

mod allocator;
mod contents;
mod damage;
mod fixtures;
mod fuzz;
mod history;
mod labels;
mod machine;
mod migration;

const BLOCK: usize = 4096;
const BLOCK_BYTES: u64 = BLOCK as u64;

fn simulate<T>(test: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, test)
}
