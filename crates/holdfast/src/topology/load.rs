//! The topology's tables and keys.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use holdfast_cluster::{DiskSpec, MAX_DISKS, MAX_VOLUMES, Options, check_encrypted_size, check_name};
use holdfast_text::{Size, TextFile, TimeSpan, parse_layout, unknown};

use super::location::{self, Identity};
use super::section::{self, Checked, Flaw, Section};
use super::{DeclaredMount, DeclaredVolume, Topology, check_disk_size, check_volume_size, listen, upkeep};
use crate::failure::{Failure, Result};
use crate::home::Home;

impl Topology {
    pub fn load(home: &Home) -> Result<Self> {
        Self::parse(&read(home)?.text, home)
    }

    pub fn parse(text: &str, home: &Home) -> Result<Self> {
        topology(text, &home.folder).map_err(|Flaw { line, message }| {
            let line = line.map(|line| format!(" line {line}:")).unwrap_or_default();
            Failure::Topology(format!("{}:{line} {message}", home.shown))
        })
    }
}

pub fn read(home: &Home) -> Result<TextFile> {
    TextFile::read(&home.file).map_err(|error| Failure::Topology(format!("{}: {error}", home.shown)))
}

fn topology(text: &str, folder: &Path) -> Checked<Topology> {
    let document = section::parse(text)?;
    let root = Section::root(
        &document,
        &["pool", "cache", "nbd", "http", "chaos", "disk", "volume", "alerts", "scrub", "schedule"],
    )?;
    let mut options = pool(&root)?;
    cache(&root, &mut options)?;
    options.disks = disks(&root, folder)?;
    Ok(Topology {
        options,
        volumes: volumes(&root, folder)?,
        nbd: listen::nbd(&root, folder)?,
        nbd_access: listen::nbd_access(&root, folder)?,
        http: listen::http(&root)?,
        chaos: root.table("chaos", &["enabled"])?.map_or(Ok(false), |chaos| chaos.flag("enabled"))?,
        upkeep: upkeep::settings(&root)?,
    })
}

fn pool(root: &Section) -> Checked<Options> {
    let pool =
        root.table("pool", &["name", "layout", "copies", "io_timeout", "heal_after", "discard", "defragment"])?;
    let pool = pool.ok_or_else(|| root.flaw("pool", "there is no [pool] table; `holdfast init` writes an example"))?;
    let name = name(&pool, "pool", "tank")?;
    let layout = pool.need("layout", "raid5", Section::text)?;
    pool.check("layout", parse_layout(&layout, None))?;
    let layout = pool.check("copies", parse_layout(&layout, pool.count("copies")?))?;
    let mut options = Options::new(&name, layout, Vec::new());
    if let Some(TimeSpan(timeout)) = pool.value("io_timeout")? {
        if timeout < Duration::from_millis(1) {
            return Err(pool.flaw("io_timeout", "no disk answers so fast; give it 1ms at least"));
        }
        options.io_timeout = timeout;
    }
    options.heal_after = pool.value("heal_after")?.map_or(options.heal_after, |TimeSpan(wait)| wait);
    options.discard = pool.optional_flag("discard")?.unwrap_or(options.discard);
    options.defragment = pool.optional_flag("defragment")?;
    Ok(options)
}

fn cache(root: &Section, options: &mut Options) -> Checked<()> {
    let Some(cache) = root.table("cache", &["size", "mode"])? else { return Ok(()) };
    options.cache_bytes = cache.value("size")?.map_or(options.cache_bytes, |Size(bytes)| bytes);
    let Some(mode) = cache.text("mode")? else { return Ok(()) };
    options.write_through = match mode.to_lowercase().replace(['-', '_', ' '], "").as_str() {
        "writeback" => false,
        "writethrough" => true,
        _ => return Err(cache.flaw("mode", unknown("mode", &mode, &["write-back", "write-through"]))),
    };
    Ok(())
}

fn disks(root: &Section, folder: &Path) -> Checked<Vec<DiskSpec>> {
    let mut disks: Vec<(DiskSpec, Identity)> = Vec::new();
    for entry in root.list("disk", &["name", "path", "size", "spare", "fast"], MAX_DISKS)? {
        let name = name(&entry, "disk", "a")?;
        if disks.iter().any(|(disk, _)| disk.name == name) {
            return Err(entry.flaw("name", format!("two disks are named `{name}`; give each its own name")));
        }
        let location = entry.need("path", "data/a.img", Section::text)?;
        entry.check("path", location::check(&location))?;
        let identity = Identity::of(&location, folder);
        if let Some((twin, _)) = disks.iter().find(|(_, other)| *other == identity) {
            let message = format!("`{name}` and `{}` are the same disk, listed twice; give each its own", twin.name);
            return Err(entry.flaw("path", message));
        }
        let size = entry.value("size")?.map(|Size(bytes)| entry.check("size", check_disk_size(bytes))).transpose()?;
        let disk = DiskSpec { name, location, size, spare: entry.flag("spare")?, fast: entry.flag("fast")? };
        entry.check("fast", disk.check())?;
        disks.push((disk, identity));
    }
    if disks.is_empty() {
        return Err(root.flaw("disk", "no disk is listed; add a [[disk]] table with a name, a path and a size"));
    }
    Ok(disks.into_iter().map(|(disk, _)| disk).collect())
}

fn volumes(root: &Section, folder: &Path) -> Checked<Vec<DeclaredVolume>> {
    let (mut names, mut mount_points) = (HashSet::new(), HashSet::new());
    let volume = |entry: Section| {
        let name = name(&entry, "volume", "vm")?;
        if !names.insert(name.clone()) {
            return Err(entry.flaw("name", format!("two volumes are named `{name}`; give each its own name")));
        }
        let Size(size) = entry.need("size", "2GiB", Section::value)?;
        let (size, key_file) = (entry.check("size", check_volume_size(size))?, entry.text("key_file")?);
        if let Some(path) = &key_file {
            entry.check("key_file", location::check_path(path))?;
            entry.check("size", check_encrypted_size(size))?;
        }
        let (key_file, mount) = (key_file.map(|path| folder.join(path)), mount(&entry, folder)?);
        if mount.as_ref().is_some_and(|mount| !mount_points.insert(mount.dir.clone())) {
            return Err(entry.flaw("mount", "another volume is mounted there; give each its own directory"));
        }
        Ok(DeclaredVolume { name, size, thin: entry.flag("thin")?, key_file, mount })
    };
    root.list("volume", &["name", "size", "thin", "key_file", "mount", "allow_other"], MAX_VOLUMES)?
        .into_iter()
        .map(volume)
        .collect()
}

fn mount(volume: &Section, folder: &Path) -> Checked<Option<DeclaredMount>> {
    let allow_other = volume.flag("allow_other")?;
    match volume.text("mount")? {
        Some(path) => {
            volume.check("mount", location::check_path(&path))?;
            Ok(Some(DeclaredMount { dir: folder.join(path).components().collect(), allow_other }))
        }
        None if allow_other => Err(volume.flaw("allow_other", "this applies to a `mount`, and the volume has none")),
        None => Ok(None),
    }
}

pub(super) fn name(section: &Section, kind: &str, example: &str) -> Checked<String> {
    let name = section.need("name", example, Section::text)?;
    section.check("name", check_name(kind, &name))?;
    Ok(name)
}
