//! Creates a pool. Nothing is written until every check has passed.

use bytes::Bytes;
use futures_util::future::try_join_all;
use holdfast_device::{Mode, OpenError};
use holdfast_format::{BLOCK_BYTES, Label, Layout, Member, MemberId, PoolId, Role, Root, Term};
use holdfast_pool::members::new_record;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha12Rng;

use super::survey::Probed;
use crate::api::{DiskSpec, Error, MAX_DISKS, Options, Refusal, Result, check_layout, check_name};
use crate::disk::Registry;
use crate::labels::{Found, bad_disk, check_sectors, check_size, format_member, write_failed};
use crate::protocol::disk::Link;
use crate::protocol::{Env, Severity};

fn check_options(options: &Options) -> Result<()> {
    check_name("pool", &options.name)?;
    check_layout(options.layout)?;
    for (index, disk) in options.disks.iter().enumerate() {
        disk.check()?;
        if options.disks[..index].iter().any(|other| other.name == disk.name || other.location == disk.location) {
            return Err(Error::Invalid(format!("disk `{}` at {} is listed twice", disk.name, disk.location)));
        }
    }
    let (layout, serving) = (options.layout, options.disks.iter().filter(|disk| disk.takes_data()).count());
    if serving < layout.min_disks() || options.disks.len() > MAX_DISKS {
        let least = layout.min_disks();
        return Err(Error::Invalid(format!(
            "{layout} needs {least} to {MAX_DISKS} disks besides spares and fast disks, and has {serving}"
        )));
    }
    Ok(())
}

/// The slab and log sizes for disks of these sizes, in blocks.
fn geometry(layout: Layout, mut sizes: Vec<u64>) -> (u32, u32) {
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let (typical, smallest) = (sizes[layout.redundancy()], sizes[sizes.len() - 1]);
    let slab = 1 << (typical / 192).min(smallest / 8).clamp(8, 1024).ilog2();
    (slab, (smallest / 64).clamp(16, Label::MAX_LOG_BLOCKS.into()) as u32)
}

pub(super) async fn create(env: &Env, registry: &Registry, probed: &[Probed], seed: [u8; 32]) -> Result<()> {
    let options = &env.options;
    check_options(options)?;
    let mut occupied = Vec::new();
    for Probed { disk, seen } in probed {
        let disk = disk.spec();
        match (seen, disk.size) {
            (Err(OpenError::Absent), Some(size)) => check_size(options, disk, size)?,
            (Err(why), _) => return Err(bad_disk(disk, why)),
            (Ok((_, found @ Found::Unreadable)), _) => {
                return Err(bad_disk(disk, &OpenError::Failed(found.to_string())));
            }
            (Ok((_, found)), _) if !matches!(found, Found::Blank) && !options.force => {
                occupied.push(format!("disk `{}` at {}: {found}", disk.name, disk.location));
            }
            (Ok((link, _)), _) => {
                check_size(options, disk, link.size_bytes)?;
                check_sectors(disk, link, options.force)?;
            }
        }
    }
    if !occupied.is_empty() {
        let message =
            format!("{}. Nothing was changed; `up --force` overwrites that with a new pool", occupied.join("; "));
        return Err(Error::refused(Refusal::Foreign, message));
    }
    let mut created = Vec::new();
    let result = async {
        for Probed { disk: watched, .. } in probed.iter().filter(|it| it.seen.is_err()) {
            registry.close(watched, env.options.io_timeout).await;
            created.push(
                registry.add(watched.spec().clone(), Mode::Create { size: watched.spec().size.unwrap_or(0) }).await,
            );
        }
        write_pool(env, registry, ChaCha12Rng::from_seed(seed)).await
    };
    let result = result.await;
    for watched in created.iter().filter(|_| result.is_err()) {
        registry.close(watched, env.options.io_timeout).await;
        registry.undo_create(&watched.spec().location).await;
    }
    result
}

async fn write_pool(env: &Env, registry: &Registry, mut rng: ChaCha12Rng) -> Result<()> {
    let options = &env.options;
    let link = |disk: &DiskSpec| {
        let watched = registry.at(&disk.location);
        let why = watched.as_ref().and_then(|watched| watched.absence()).unwrap_or(OpenError::Absent);
        watched.and_then(|watched| watched.link()).ok_or_else(|| bad_disk(disk, &why))
    };
    let links = options.disks.iter().map(link).collect::<Result<Vec<Link>>>()?;
    let (slab_blocks, log_blocks) =
        geometry(options.layout, links.iter().map(|link| link.size_bytes / BLOCK_BYTES).collect());
    let (pool, term, first_id) = (PoolId(rng.next_u64()), Term(rng.next_u64()), rng.next_u64() as u32);
    let label = |(link, index): (&Link, u32)| {
        let member = MemberId(first_id.wrapping_add(index));
        Label { pool, member, size_blocks: link.size_bytes / BLOCK_BYTES, slab_blocks, log_blocks }
    };
    let labels: Vec<Label> = links.iter().zip(0..).map(label).collect();
    let disks = || options.disks.iter().zip(&links).zip(labels.iter().copied());
    let role = |disk: &DiskSpec| if disk.spare { Role::Spare } else { Role::Data };
    let record = |disk: &DiskSpec, label| Member { fast: disk.fast, ..new_record(&disk.name, label, role(disk)) };
    let members = disks().map(|((disk, _), label)| record(disk, label)).collect();
    let root = Root::first(&options.name, options.layout, term, members);
    try_join_all(disks().map(|((disk, link), label)| format_member(disk, link, label, root.stamp))).await?;
    let root = Bytes::from(root.encode(pool));
    for ((disk, link), label) in disks() {
        for offset in label.root_offsets() {
            link.write_durably(offset, vec![root.clone()]).await.map_err(|it| write_failed(disk, it))?;
        }
    }
    env.event(Severity::Info, format!("created pool `{}`", options.name));
    Ok(())
}
