//! The four experiments. Each changes one thing about the default trial.

use holdfast_cluster::{Layout, QueueOrder};
use holdfast_text::format_size;

use super::trial::{DISKS, Trial};
use super::workload::{Action, Pattern, Request, Workload};
use crate::error::Result;
use crate::figures::{Section, Table};
use crate::{GIB, MIB, PAGE, progress};

const LAYOUTS: [Layout; 5] =
    [Layout::Linear, Layout::Mirror { copies: 2 }, Layout::Raid4, Layout::Raid5, Layout::Raid6];
const RATE: &str = "Requests a second";

pub(super) fn queue_order(workloads: &[Workload]) -> Result<Section> {
    progress("Simulating queue orders");
    let titles = ["Arm travel, cylinders a request", "Mean wait, ms", "Worst wait, ms", RATE];
    let [mut travel, mut mean, mut worst, mut rate] = titles.map(Table::new);
    for workload in workloads {
        for (name, order) in [("elevator", QueueOrder::Elevator), ("first come", QueueOrder::FirstCome)] {
            let outcome = Trial { order, ..Trial::default() }.run(workload.pages, &[], &workload.requests)?;
            travel.put(workload.name, name, outcome.cylinders / outcome.requests);
            mean.put(workload.name, name, outcome.mean_wait_ms);
            worst.put(workload.name, name, outcome.worst_wait_ms);
            rate.put(workload.name, name, outcome.requests_per_second());
        }
    }
    let method = "Each disk actor serves its queue either in sweeps across the disk or in order of arrival. A wait \
                  runs from joining a disk's queue to the end of the transfer.";
    Ok(Section::new("Elevator against first-come order", method, [travel, mean, worst, rate]))
}

pub(super) fn cache_size(workloads: &[Workload]) -> Result<Section> {
    progress("Simulating cache sizes");
    let mut hits = Table::new("Reads served by the cache, %");
    hits.continuous = true;
    let largest_bytes = workloads.iter().map(|workload| workload.pages * PAGE).max().unwrap_or(0);
    let top_bytes = 2 * largest_bytes.next_power_of_two().max(MIB);
    for workload in workloads {
        for cache_bytes in (0..7).rev().map(|halvings| top_bytes >> halvings) {
            let trial = Trial { cache_bytes, ..Trial::default() };
            let outcome = trial.run(workload.pages, &workload.warm_up, &workload.requests)?;
            hits.put(&format_size(cache_bytes), workload.name, outcome.hit_percent);
        }
    }
    let method = "The cache doubles until it is larger than the data. Generated workloads warm it first with twice \
                  their length; a trace starts cold. Transfers of 128 KiB or more are not kept in the cache.";
    Ok(Section::new("Hit rate against cache size", method, [hits]))
}

pub(super) fn write_policy(workloads: &[Workload]) -> Result<Section> {
    progress("Simulating write policies");
    let [mut rate, mut latency, mut operations] =
        [RATE, "Mean write latency, ms", "Disk operations a request"].map(Table::new);
    for workload in workloads {
        for (name, write_through) in [("write-back", false), ("write-through", true)] {
            let outcome = Trial { write_through, ..Trial::default() }.run(workload.pages, &[], &workload.requests)?;
            rate.put(workload.name, name, outcome.requests_per_second());
            latency.put(workload.name, name, outcome.mean_write_ms);
            operations.put(workload.name, name, outcome.disk_operations / outcome.requests);
        }
    }
    let method = "Write-back answers from memory and makes data durable at a flush, here once at the end. \
                  Write-through makes each write durable before it answers.";
    Ok(Section::new("Write-back against write-through", method, [rate, latency, operations]))
}

pub(super) fn layouts(workloads: &[Workload]) -> Result<Section> {
    progress("Simulating layouts");
    let mut tables = Vec::new();
    for workload in workloads {
        let mut rate = Table::new(format!("{RATE}, {}", workload.name));
        for (state, trial) in states() {
            let outcome = trial.run(workload.pages, &[], &workload.requests)?;
            rate.put(&trial.layout.to_string(), state, outcome.requests_per_second());
        }
        tables.push(rate);
    }
    tables.push(capacity()?);
    tables.extend(small_writes()?);
    let method = "The mirror has two copies. A degraded pool has lost one data disk, which a linear pool does not survive. \
                  Small writes are 4 KiB at random, either batched under one flush or each flushed alone, and \
                  their cost includes the checkpoint that follows. \
                  Updating raid5 parity in place would take four disk operations for each, and raid6 six.";
    Ok(Section::new("Layouts, healthy and degraded", method, tables))
}

fn states() -> impl Iterator<Item = (&'static str, Trial)> {
    LAYOUTS.into_iter().flat_map(|layout| {
        let states = ["healthy", "degraded"].into_iter().enumerate().take(layout.redundancy() + 1);
        states.map(move |(lost_disks, state)| (state, Trial { layout, lost_disks, ..Trial::default() }))
    })
}

fn capacity() -> Result<Table> {
    let mut table = Table::new("Capacity, % of the disks' size");
    for layout in LAYOUTS {
        for (name, disks) in
            [("4 disks of 1 GiB", [GIB; DISKS]), ("1, 2, 3 and 4 GiB", [GIB, 2 * GIB, 3 * GIB, 4 * GIB])]
        {
            let capacity = Trial { layout, ..Trial::default() }.capacity_bytes(&disks)?;
            table.put(&layout.to_string(), name, 100.0 * capacity as f64 / disks.iter().sum::<u64>() as f64);
        }
    }
    Ok(table)
}

fn small_writes() -> Result<[Table; 2]> {
    let uniform = Pattern::Uniform.workload(0);
    let as_write = |request: &Request| Request { action: Action::Write, ..*request };
    let writes: Vec<Request> = uniform.requests.iter().take(4096).map(as_write).collect();
    let [mut together, mut alone] =
        ["Disk operations a small write, batched", "Disk operations a small write, flushed"].map(Table::new);
    for (state, trial) in states() {
        let outcome = trial.run(uniform.pages, &[], &writes)?;
        together.put(&trial.layout.to_string(), state, outcome.disk_operations / outcome.requests);
        let outcome =
            Trial { write_through: true, outstanding: 1, ..trial }.run(uniform.pages, &[], &writes[..1024])?;
        alone.put(&trial.layout.to_string(), state, outcome.disk_operations / outcome.requests);
    }
    Ok([together, alone])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn short() -> Workload {
        let mut workload = Pattern::Uniform.workload(1);
        workload.requests.truncate(2000);
        workload
    }

    #[test]
    fn the_elevator_travels_less_and_a_run_repeats_exactly() {
        let (first, second) = (queue_order(&[short()]).unwrap(), queue_order(&[short()]).unwrap());
        assert_eq!(first.tables, second.tables);
        let travel = &first.tables[0];
        assert!(travel.get(0, 0).unwrap() < travel.get(0, 1).unwrap() * 0.8, "{travel:?}");
    }

    #[test]
    fn write_through_waits_for_the_disks() {
        let latency = &write_policy(&[short()]).unwrap().tables[1];
        assert!(latency.get(0, 1).unwrap() > latency.get(0, 0).unwrap() + 4.0, "{latency:?}");
    }

    #[test]
    fn a_loop_hits_only_in_a_cache_that_holds_it() {
        // The stride keeps the reads from looking sequential.
        let read = |index: u64| Request { action: Action::Read, first_page: index * 37 % 256, pages: 1 };
        let requests: Vec<Request> = (0..256).map(read).collect();
        let workload = Workload { name: "loop", pages: 256, warm_up: requests.clone(), requests };
        let hits = &cache_size(&[workload]).unwrap().tables[0];
        assert!(hits.get(0, 0).unwrap() < 10.0 && hits.get(6, 0) == Some(100.0), "{hits:?}");
    }
}
