//! The server and the client, against each other and against hand-made messages.

mod bounds;
mod certificates;
mod fuzz;
mod handshake;
mod log;
mod memory;
mod prompt;
mod raw;
mod requests;
mod scripted_server;
mod starttls;
mod tls_rig;

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use holdfast_nbd::{Address, Client, Limits, Server, Uri};
use memory::Memory;
use tokio::net::UnixListener;

const MIB: usize = 1 << 20;

/// Runs a test on one thread, as the server needs, and fails it if it hangs.
async fn local(test: impl Future<Output = ()>) {
    log::start();
    tokio::task::LocalSet::new().run_until(tokio::time::timeout(Duration::from_secs(300), test)).await.unwrap();
}

async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// A server of one [`Memory`] on a Unix socket.
struct Rig {
    memory: Memory,
    server: Server,
    path: PathBuf,
    _folder: tempfile::TempDir,
}

impl Rig {
    fn new(size: usize) -> Self {
        Self::with_limits(size, Limits::default())
    }

    fn with_limits(size: usize, limits: Limits) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (path, memory) = (folder.path().join("nbd.sock"), Memory::new(size));
        let server = Server::start(Rc::new(memory.clone()), vec![UnixListener::bind(&path).unwrap().into()], limits);
        Self { memory, server, path, _folder: folder }
    }

    fn uri(&self, export: &str) -> Uri {
        Uri { address: Address::Unix(self.path.clone()), export: export.into() }
    }

    async fn client(&self) -> Client {
        Client::connect(&self.uri("disk")).await.unwrap()
    }
}
