//! Disks in memory, served over NBD at two addresses. Any of them can be made to stop answering.

use std::os::unix::net::UnixListener;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use holdfast_nbd::{Answer, Export, Exports, Extent, Limits, Server};
use tempfile::TempDir;
use tokio::sync::{oneshot, watch};

const SOCKETS: [&str; 2] = ["front.sock", "back.sock"];

#[derive(Clone)]
pub struct Member {
    bytes: Arc<Mutex<Vec<u8>>>,
    silent: watch::Sender<bool>,
}

impl Member {
    /// While silent it holds every request and every new client. Afterwards it serves them.
    pub fn set_silent(&self, silent: bool) {
        self.silent.send_replace(silent);
    }

    pub fn contents(&self) -> Vec<u8> {
        self.bytes.lock().unwrap().clone()
    }

    async fn until_awake(&self) {
        self.silent.subscribe().wait_for(|silent| !silent).await.unwrap();
    }

    fn with_bytes<T>(&self, work: impl FnOnce(&mut [u8]) -> T + 'static) -> Answer<T> {
        let member = self.clone();
        Box::pin(async move {
            member.until_awake().await;
            Ok(work(&mut member.bytes.lock().unwrap()))
        })
    }
}

impl Export for Member {
    fn size(&self) -> u64 {
        self.bytes.lock().unwrap().len() as u64
    }

    fn read_only(&self) -> bool {
        false
    }

    fn read(&self, offset: u64, length: usize) -> Answer<Vec<Bytes>> {
        self.with_bytes(move |all| vec![Bytes::copy_from_slice(&all[offset as usize..][..length])])
    }

    fn write(&self, offset: u64, data: Bytes, _fua: bool) -> Answer<()> {
        self.with_bytes(move |all| all[offset as usize..][..data.len()].copy_from_slice(&data))
    }

    fn zero(&self, offset: u64, length: u64, _fua: bool) -> Answer<()> {
        self.with_bytes(move |all| all[offset as usize..][..length as usize].fill(0))
    }

    fn flush(&self) -> Answer<()> {
        self.with_bytes(|_| ())
    }

    fn extents(&self, _offset: u64, length: u64) -> Answer<Vec<Extent>> {
        self.with_bytes(move |_| vec![Extent { length, hole: false }])
    }

    fn closed(&self) -> LocalBoxFuture<'static, ()> {
        Box::pin(std::future::pending())
    }

    /// Like many servers, it lets a dead client's writes land late.
    fn abandon(&self) {}
}

/// Each is exported under its index.
struct Members(Vec<Member>);

impl Exports for Members {
    fn list(&self) -> LocalBoxFuture<'static, Vec<String>> {
        Box::pin(std::future::ready((0..self.0.len()).map(|index| index.to_string()).collect()))
    }

    fn open(&self, name: &str, _client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Export>, String>> {
        let member = self.0[name.parse::<usize>().unwrap()].clone();
        Box::pin(async move {
            member.until_awake().await;
            Ok(Box::new(member) as _)
        })
    }
}

/// Serves on a thread of its own until dropped.
pub struct MemberServer {
    pub members: Vec<Member>,
    folder: TempDir,
    _alive: oneshot::Sender<()>,
}

impl MemberServer {
    pub fn start(count: usize, bytes: u64) -> Self {
        let member = |_| Member { bytes: Arc::new(Mutex::new(vec![0; bytes as usize])), silent: Default::default() };
        let (members, folder) = ((0..count).map(member).collect::<Vec<_>>(), tempfile::tempdir().unwrap());
        let listeners = SOCKETS.map(|name| UnixListener::bind(folder.path().join(name)).unwrap());
        let (exports, (alive, dropped)) = (Members(members.clone()), oneshot::channel());
        let serve = async move || {
            let adopt = |listener: UnixListener| {
                listener.set_nonblocking(true).unwrap();
                tokio::net::UnixListener::from_std(listener).unwrap().into()
            };
            let _server = Server::start(Rc::new(exports), listeners.map(adopt).into(), Limits::default());
            let _ = dropped.await;
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || tokio::task::LocalSet::new().block_on(&runtime, serve()));
        Self { members, folder, _alive: alive }
    }

    /// Every member's URI, at address 0 or 1.
    pub fn uris(&self, address: usize) -> Vec<String> {
        let socket = self.folder.path().join(SOCKETS[address]);
        (0..self.members.len()).map(|index| format!("nbd+unix:///{index}?socket={}", socket.display())).collect()
    }
}
