//! The pool's volumes and snapshots as NBD exports.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use holdfast_cluster::{Access, Cluster, Error, Volume};
use holdfast_nbd::{Answer, Bitmap, Errno, Export, Exports, Extent};

use super::bitmap::SnapshotBitmap;
use super::service::Service;

pub struct PoolExports(pub Rc<Service>);

impl Exports for PoolExports {
    fn list(&self) -> LocalBoxFuture<'static, Vec<String>> {
        let status = self.0.cluster.status();
        async move {
            let mut names = Vec::new();
            for volume in status.await.map(|status| status.volumes).unwrap_or_default() {
                // Clients open each export that they list, and stop at one that they cannot.
                if volume.locked || (volume.replica && volume.snapshots.is_empty()) {
                    continue;
                }
                names.push(volume.name.clone());
                names.extend(volume.snapshots.iter().map(|snapshot| format!("{}@{snapshot}", volume.name)));
            }
            names
        }
        .boxed_local()
    }

    fn open(&self, name: &str, client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Export>, String>> {
        let (service, name, client) = (self.0.clone(), name.to_owned(), client.to_owned());
        async move { open(&service, name, &client).await.map_err(|error| error.to_string()) }.boxed_local()
    }

    /// A snapshot has one for each other snapshot of its volume.
    fn bitmaps(&self, export: &str) -> LocalBoxFuture<'static, Vec<String>> {
        let (cluster, export) = (self.0.cluster.clone(), export.to_owned());
        let others = async move {
            let (name, snapshot) = export.split_once('@')?;
            let mut all = cluster.status().await.ok()?.volumes.into_iter().find(|it| it.name == name)?.snapshots;
            all.remove(all.iter().position(|it| it == snapshot)?);
            Some(all)
        };
        others.map(Option::unwrap_or_default).boxed_local()
    }
}

async fn open(service: &Service, mut name: String, client: &str) -> Result<Box<dyn Export>, Error> {
    if name.is_empty() {
        name = match &service.cluster.status().await?.volumes[..] {
            [only] => only.name.clone(),
            _ => {
                return Err(Error::Invalid("name a volume: only a pool of one volume has a default export".to_owned()));
            }
        };
    }
    let volume = match service.cluster.attach(&name, Access::Write, client).await {
        // A mounted volume has its one writer, and can still be read.
        Err(Error::InUse { .. }) => service.cluster.attach(&name, Access::Read, client).await?,
        attached => attached?,
    };
    let export = VolumeExport(volume, service.cluster.clone());
    match &service.chaos {
        Some(chaos) => chaos.unflushed.watch(export),
        None => Ok(Box::new(export)),
    }
}

pub struct VolumeExport(pub Volume, Cluster);

impl Export for VolumeExport {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_only(&self) -> bool {
        self.0.is_read_only()
    }

    fn read(&self, offset: u64, length: usize) -> Answer<Vec<Bytes>> {
        self.0.read(offset, length).map_err(errno).boxed_local()
    }

    fn write(&self, offset: u64, data: Bytes, fua: bool) -> Answer<()> {
        self.0.write(offset, data, fua).map_err(errno).boxed_local()
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        self.0.read_now(offset, length, out)
    }

    fn write_now(&self, offset: u64, data: &Bytes) -> bool {
        self.0.write_now(offset, data)
    }

    fn zero(&self, offset: u64, length: u64, fua: bool) -> Answer<()> {
        self.0.zero(offset, length, fua).map_err(errno).boxed_local()
    }

    fn flush(&self) -> Answer<()> {
        self.0.flush().map_err(errno).boxed_local()
    }

    fn extents(&self, offset: u64, length: u64) -> Answer<Vec<Extent>> {
        let convert = |found: holdfast_cluster::Extent| Extent { length: found.length, hole: found.hole };
        self.0
            .extents(offset, length)
            .map_ok(move |all| all.into_iter().map(convert).collect())
            .map_err(errno)
            .boxed_local()
    }

    fn bitmap(&self, name: &str, client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Bitmap>, String>> {
        let (snapshot, cluster, client) = (self.0.clone(), self.1.clone(), client.to_owned());
        let base = format!("{}@{name}", snapshot.name().split('@').next().unwrap_or_default());
        async move {
            let base = cluster.attach(&base, Access::Stored, &client).await.map_err(|error| error.to_string())?;
            Ok(Box::new(SnapshotBitmap::new(snapshot, base)) as Box<dyn Bitmap>)
        }
        .boxed_local()
    }

    fn closed(&self) -> LocalBoxFuture<'static, ()> {
        let volume = self.0.clone();
        async move { volume.detached().await }.boxed_local()
    }

    fn abandon(&self) {
        self.0.detach();
    }
}

pub fn errno(error: Error) -> Errno {
    match error {
        Error::NoSpace { .. } | Error::HostFull { .. } => Errno::NoSpace,
        Error::ReadOnly => Errno::Permission,
        Error::Invalid(_) | Error::OutOfRange { .. } => Errno::Invalid,
        Error::Detached | Error::Stopped => Errno::Shutdown,
        _ => Errno::Io,
    }
}
