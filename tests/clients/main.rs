//! The product against outside NBD clients and servers, and under heavy load.
//!
//! Needs root, for loop devices and mounts, and what `.ci/run` installs.

#[path = "../support/mod.rs"]
mod support;

mod backups;
mod devices;
mod full_host;
mod guest;
mod hung_host;
mod images;
mod kernel;
mod load;
mod members;
mod reshaping;
mod reused;
mod tls;
mod vms;

use std::process::Command;

use support::{Pool, succeed};

/// Runs a program in the pool's folder. It must exit 0.
fn tool(pool: &Pool, program: &str, arguments: &[&str]) -> String {
    succeed(Command::new(program).current_dir(pool.folder()).args(arguments))
}

/// Random writes of mixed sizes over all of `vol`, each read back and checked.
fn fio(pool: &Pool, options: &[&str]) -> Command {
    let mut command = Command::new("fio");
    command
        .current_dir(pool.folder())
        .arg("--name=verify")
        .arg("--ioengine=nbd")
        .arg(format!("--uri={}", pool.uri("vol")));
    command.args(["--rw=randwrite", "--bsrange=512-128k", "--iodepth=16", "--verify=crc32c", "--verify_fatal=1"]);
    command.args(options);
    command
}
