//! The admin socket, and commands that meet each other.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{PATIENCE, Pool, Process, eventually};
use crate::{Commands, assert_exit, pattern, small, stopped};

const SOCKET: &str = ".holdfast-cluster.toml.sock";

#[test]
fn a_bad_message_costs_only_its_own_connection() {
    let pool = Pool::started(&small("mirror", 2));
    let _silent = UnixStream::connect(pool.path(SOCKET)).unwrap();
    for bytes in [vec![0xFF; 4], vec![0; 4], [&[200, 0, 0, 0], &[0xFF; 200][..]].concat(), pattern(1, 4096)] {
        let mut stream = UnixStream::connect(pool.path(SOCKET)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&bytes).unwrap();
        let ended = stream.read_to_end(&mut Vec::new());
        assert!(ended.is_ok() || ended.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset));
    }
    pool.ok("status --check");
}

#[test]
fn a_cluster_of_another_release_is_named() {
    let pool = Pool::new(&small("mirror", 2));
    let listener = UnixListener::bind(pool.path(SOCKET)).unwrap();
    let mut status = Process::start(&mut pool.command(&["status"]));
    write!(listener.accept().unwrap().0, "{:64}", "holdfast 99.0.0 (admin protocol 7)").unwrap();
    assert_exit(&status.wait(), 1, &["99.0.0", "restart it"]);
}

#[test]
fn commands_that_start_together_share_a_stopped_pool() {
    let mut pool = stopped(&small("mirror", 2));
    let start = |pool: &Pool, index: usize| match index % 2 {
        0 => Process::start(&mut pool.command(&["status", "--check"])),
        _ => Process::start(&mut pool.command(&["snapshot", "create", &format!("vm@{index}")])),
    };
    let mut commands: Vec<_> = (0..8).map(|index| start(&pool, index)).collect();
    pool.up();
    commands.iter_mut().for_each(|command| drop(command.succeed()));
    assert_eq!(pool.json("snapshot list").as_array().unwrap().len(), 4);
}

#[test]
fn an_interrupted_command_closes_the_pool() {
    let pool = stopped(&small("mirror", 2));
    let mut writer =
        pool.command(&["volume", "write", "vm"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut input, data) = (writer.stdin.take().unwrap(), pattern(1, 1 << 20));
    // More than a pipe holds, so the writer has opened the pool by the time this returns.
    input.write_all(&data).unwrap();
    assert!(eventually(|| pool.read("vm --length 1M") == data));
    kill_process(Pid::from_child(&writer), Signal::INT).unwrap();
    assert_exit(&writer.wait_with_output().unwrap(), 1, &["interrupted"]);
    assert!(!pool.path(SOCKET).exists());
    assert!(pool.read("vm --length 1M") == data);
}

#[test]
fn a_terminal_is_asked_before_data_is_destroyed() {
    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
    let pool = Pool::started(&small("mirror", 2));
    for (answer, code, volumes_left) in [("\n", 1, 1), ("no\n", 1, 1), ("y\n", 0, 0)] {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
        let terminal =
            rustix::fs::open(ptsname(&master, Vec::new()).unwrap(), flags, rustix::fs::Mode::empty()).unwrap();
        rustix::io::write(&master, answer.as_bytes()).unwrap();
        let output = pool.command(&["volume", "delete", "vm"]).stdin(terminal).output().unwrap();
        assert_exit(&output, code, &["destroys the volume `vm`", "[y/N]"]);
        assert_eq!(pool.status()["volumes"].as_array().unwrap().len(), volumes_left);
    }
}
