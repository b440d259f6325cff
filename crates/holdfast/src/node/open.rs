//! Creating or opening the pool that a topology describes, with its declared volumes.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;

use holdfast_cluster::{Change, Cluster, Error, Options};
use holdfast_device::Provider;
use holdfast_device::host::{HostProvider, RuntimeFolder};
use holdfast_device::sim::FaultyProvider;
use holdfast_text::{format_size, unknown};

use super::inject::Chaos;
use super::key_files;
use super::service::Service;
use super::{Opening, note};
use crate::admin::Role;
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::topology::{DeclaredVolume, PendingRename, Topology, location};

pub async fn open(home: &Home, topology: &Topology, opening: &Opening) -> Result<Service> {
    let (options, runtime) = options(home, topology, opening)?;
    let is_new = options.create
        && (options.last_seen.is_none() || options.force)
        && options.disks.iter().all(|disk| location::is_absent_file(&disk.location, &home.folder));
    if is_new {
        check_creation(&options).map_err(|why| Failure::Topology(format!("{}: {why}", home.shown)))?;
    }
    let chaos = topology.chaos.then(Chaos::new);
    let mut provider: Rc<dyn Provider> = Rc::new(HostProvider::new(&home.folder));
    if let Some(chaos) = &chaos {
        provider = Rc::new(FaultyProvider::new(provider, chaos.faults.clone()));
    }
    let old_note = std::fs::read(home.note());
    let cluster =
        Cluster::start_with_ring(options, provider.clone(), Rc::new(runtime)).await.map_err(|error| match error {
            Error::Invalid(why) => Failure::Topology(format!("{}: {why}", home.shown)),
            error => error.into(),
        })?;
    let (creates, declared) = (opening.declare && !opening.read_only, declared(home, &cluster, topology).await);
    let created = match &declared {
        Ok(volumes) if creates => declare(&cluster, volumes).await,
        Err(why) if creates => Err(why.to_string()),
        _ => Ok(()),
    };
    if let Err(why) = created {
        if is_new {
            // The pool is empty and its files are ours. Without them the user can correct any size and try again.
            let _ = cluster.shutdown().await;
            for disk in &topology.options.disks {
                provider.undo_create(&disk.location).await;
            }
            let _ = old_note.map_or_else(|_| std::fs::remove_file(home.note()), |old| home.replace(&home.note(), &old));
            return Err(Failure::Other(format!("{why}. Nothing was created")));
        }
        tracing::error!("{why}");
    }
    // A passing command unlocks only the volume that it needs.
    let with_keys = declared.ok().filter(|_| opening.role != Role::Command).unwrap_or_default();
    let key_troubles = key_files::attend(&cluster, &with_keys, creates).await;
    let service = Service::new(home.clone(), topology, cluster, opening, chaos, key_troubles)?;
    if let Err(error) = service.write_back.finish_rename().await {
        tracing::warn!("the topology does not yet follow the rename of a volume: {error}");
    }
    Ok(service)
}

fn options(home: &Home, topology: &Topology, opening: &Opening) -> Result<(Options, RuntimeFolder)> {
    let names: Vec<&str> = topology.options.disks.iter().map(|disk| disk.name.as_str()).collect();
    let named = opening
        .prefer
        .iter()
        .map(|name| ("prefer", name))
        .chain(opening.take_back.iter().map(|name| ("take-back", name)));
    for (flag, name) in named {
        if !names.contains(&name.as_str()) {
            return Err(Failure::Usage(format!("--{flag}: {}", unknown("disk", name, &names))));
        }
    }
    let mut options = topology.options.clone();
    options.create = opening.role != Role::Command && !opening.read_only;
    options.read_only = opening.read_only;
    options.force = opening.force;
    options.accept_loss = opening.accept_loss;
    options.prefer = opening.prefer.clone();
    options.take_back = opening.take_back.clone();
    let (seen, earlier) = note::latest(home, &options).map(|note| (note.seen, note.runtime_folders)).unzip();
    let earlier = earlier.unwrap_or_default();
    let runtime = runtime_folder(home, &earlier)?;
    options.last_seen = seen;
    if !opening.read_only {
        options.on_seen = Some(note::writer(home, &options, runtime.path(), &earlier)?);
    }
    Ok((options, runtime))
}

fn runtime_folder(home: &Home, earlier: &[PathBuf]) -> Result<RuntimeFolder> {
    let opener = twox_hash::XxHash3_64::oneshot(home.file.as_os_str().as_bytes());
    Ok(match std::env::var_os("HOLDFAST_RUNTIME_DIR").filter(|path| !path.is_empty()) {
        Some(path) => RuntimeFolder::at(std::path::absolute(path)?, opener, earlier.to_vec()),
        None => RuntimeFolder::of_user(opener, earlier.to_vec()),
    })
}

/// What a topology needs only in order to create its pool. One that exists may be opened from fewer entries.
fn check_creation(options: &Options) -> Result<(), String> {
    let (needed, listed) = (options.layout.min_disks(), options.disks.iter().filter(|disk| disk.takes_data()).count());
    if listed < needed {
        return Err(format!(
            "this {} layout needs at least {needed} disks, spares and fast disks aside, and there are {listed}; add a [[disk]] or \
             change `layout`",
            options.layout
        ));
    }
    match options.disks.iter().find(|disk| disk.size.is_none()) {
        Some(disk) => Err(format!(
            "disk `{}`: {} does not exist; correct its `path`, or give it a `size` to create it with",
            disk.name, disk.location
        )),
        None => Ok(()),
    }
}

/// The declared volumes, under the names that they have once a rename that was cut short is finished.
async fn declared(home: &Home, cluster: &Cluster, topology: &Topology) -> Result<Vec<DeclaredVolume>> {
    let mut volumes = topology.volumes.clone();
    if let Some(rename) = PendingRename::load(home)? {
        rename.foresee(&mut volumes, &cluster.status().await?);
    }
    Ok(volumes)
}

/// Creates every volume that is absent, fits and has no key file, and tells of the first that does not fit.
async fn declare(cluster: &Cluster, volumes: &[DeclaredVolume]) -> Result<(), String> {
    let status = cluster.status().await.map_err(|error| error.to_string())?;
    let existing: HashSet<&str> = status.volumes.iter().map(|volume| volume.name.as_str()).collect();
    let mut outcome = Ok(());
    let is_due = |volume: &&DeclaredVolume| volume.key_file.is_none() && !existing.contains(&*volume.name);
    for DeclaredVolume { name, size, thin, .. } in volumes.iter().filter(is_due) {
        let created = cluster.change(Change::CreateVolume { name: name.clone(), size: *size, thin: *thin }).await;
        outcome = outcome.and(created.map_err(|error| match error {
            Error::NoSpace { missing_bytes } => format!(
                "the declared volume `{name}` does not fit: {} ({missing_bytes} bytes) are missing from the pool's {}; \
                 make it smaller, set `thin = true`, or give the pool more space",
                format_size(missing_bytes),
                format_size(status.capacity_bytes)
            ),
            error => format!("cannot create the declared volume `{name}`: {error}"),
        }));
    }
    outcome
}
