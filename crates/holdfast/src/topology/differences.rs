//! Where the topology and the pool disagree. Editing the file changes nothing, so each difference names its command.

use std::collections::HashMap;
use std::path::Path;

use holdfast_cluster::{DiskSpec, DiskState, DiskStatus, Layout, Status};
use holdfast_text::{exact_size, format_size};

use super::Topology;
use super::location::{Identity, host_path};
use crate::shell;

pub fn differences(topology: &Topology, status: &Status, folder: &Path) -> Vec<String> {
    let mut found = Vec::new();
    let (name, layout) = (&topology.options.name, topology.options.layout);
    if *name != status.name {
        found.push(format!("the topology names the pool `{name}`, but a pool keeps its name: `{}`", status.name));
    }
    if layout.to_string() != status.layout || layout.redundancy() != status.redundancy {
        let copies =
            if status.layout == "mirror" { format!(" with {} copies", status.redundancy + 1) } else { "".into() };
        found.push(format!(
            "the topology asks for another layout than the pool's {}{copies}; `{}` changes it",
            status.layout,
            convert_command(layout)
        ));
    }
    disks(topology, status, folder, &mut found);
    volumes(topology, status, &mut found);
    found
}

fn convert_command(layout: Layout) -> String {
    match layout {
        Layout::Mirror { copies } if copies != 2 => format!("holdfast pool convert mirror --copies {copies}"),
        _ => format!("holdfast pool convert {layout}"),
    }
}

fn kind_flag(disk: &DiskSpec) -> &'static str {
    match (disk.spare, disk.fast) {
        (true, _) => " --spare",
        (_, true) => " --fast",
        _ => "",
    }
}

fn disks(topology: &Topology, status: &Status, folder: &Path, found: &mut Vec<String>) {
    let listed: Vec<_> =
        topology.options.disks.iter().map(|disk| (disk, Identity::of(&disk.location, folder))).collect();
    let members: Vec<_> = status.disks.iter().map(|disk| (disk, Identity::of(&disk.path, folder))).collect();
    for (disk, identity) in &listed {
        let (name, file) = (&disk.name, host_path(&disk.location, folder));
        let path = shell::word(&file.as_deref().map_or(disk.location.clone(), shell::nearest_path));
        let size = disk.size.map(|size| format!(" --size {}", exact_size(size))).unwrap_or_default();
        let length = file.and_then(|file| file.metadata().ok()).filter(|file| file.is_file()).map(|file| file.len());
        found.push(match members.iter().find(|(_, other)| other == identity).map(|(member, _)| member) {
            None if status.disks.iter().any(|member| member.name == *name) => format!(
                "disk `{name}` of the pool is not at {path}; `holdfast disk replace {name} {path}{size}` moves it there"
            ),
            None => format!(
                "disk `{name}` is in the topology but not in the pool; `holdfast disk add {name} {path}{size}{}` adds it",
                kind_flag(disk)
            ),
            Some(member) if member.state == DiskState::Missing => continue,
            Some(member) if member.name != *name => {
                format!("the topology calls {path} `{name}`, but it goes by its label: `{}`", member.name)
            }
            Some(member) if member.spare && !disk.spare => format!(
                "disk `{name}` is a spare; `holdfast disk remove {name}` and then `holdfast disk add {name} {path}` \
                 put it to use"
            ),
            Some(member) if member.fast != disk.fast && !member.leaving => format!(
                "disk `{name}` stays as it was added, with fast = {}; `holdfast disk remove {name}` and then `holdfast \
                 disk add {name} {path}{}` change that",
                member.fast,
                kind_flag(disk)
            ),
            Some(_) if disk.size.zip(length).is_some_and(|(size, length)| size > length + (1 << 20)) => format!(
                "`size` only creates a file, so disk `{name}` stays as it is; `holdfast disk replace {name} \
                 NEW_PATH{size}` moves it to a larger one"
            ),
            Some(_) => continue,
        });
    }
    let is_listed = |member: &DiskStatus, identity: &Identity| {
        listed.iter().any(|(disk, other)| disk.name == member.name || other == identity)
    };
    for (member, _) in members.iter().filter(|(member, identity)| !member.leaving && !is_listed(member, identity)) {
        let name = &member.name;
        found.push(format!(
            "disk `{name}` is in the pool but not in the topology; list it again, or take it out with `holdfast disk \
             remove {name}`"
        ));
    }
}

fn volumes(topology: &Topology, status: &Status, found: &mut Vec<String>) {
    let existing: HashMap<_, _> = status.volumes.iter().map(|volume| (&volume.name, volume)).collect();
    for declared in &topology.volumes {
        let (name, size) = (&declared.name, exact_size(declared.size));
        let key_file = declared.key_file.as_deref().map(|path| shell::word(&shell::nearest_path(path)));
        found.push(match existing.get(name) {
            None => format!(
                "volume `{name}` is declared but absent; `holdfast volume create {name} {size}{}{}` creates it",
                if declared.thin { " --thin" } else { "" },
                key_file.map(|path| format!(" --encrypt --key-file {path}")).unwrap_or_default()
            ),
            Some(volume) if key_file.is_some() && !volume.encrypted => format!(
                "volume `{name}` is NOT encrypted, although the topology gives it a key file; copy it to a new volume \
                 made by `holdfast volume create --encrypt`"
            ),
            Some(volume) if volume.replica => continue,
            Some(volume) if volume.size_bytes != declared.size => format!(
                "volume `{name}` holds {}, not the size in the topology; `holdfast volume resize {name} {size}` \
                 changes it",
                format_size(volume.size_bytes)
            ),
            Some(volume) if volume.thin != declared.thin => format!(
                "volume `{name}` stays as it was created, with thin = {}; to change that, copy it to a new volume \
                 made by `holdfast volume create`",
                volume.thin
            ),
            Some(_) => continue,
        });
    }
}
