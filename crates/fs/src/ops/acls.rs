//! Keeps an inode's access control list and its mode in step, and passes a directory's default list on.

use super::FileSystem;
use crate::layout::acl::{ACCESS, Acl, DEFAULT};
use crate::layout::inode::{Inode, SET_GROUP};
use crate::{Error, Ino, Kind, Result};

const PERMISSIONS: u16 = 0o777;

impl FileSystem {
    async fn acl(&mut self, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
        let malformed = |_| Error::Damaged(format!("{} has a malformed access control list", inode.ino()));
        self.attribute_of(inode, name).await?.map(|bytes| Acl::decode(&bytes).map_err(malformed)).transpose()
    }

    /// Sets the list and the mode together. A caller who is neither privileged nor in the inode's group clears the
    /// set-group-id bit, as with `chmod`.
    pub async fn set_access_acl(&mut self, ino: Ino, value: &[u8], keeps_set_group: bool) -> Result<()> {
        let (acl, now) = (Acl::decode(value)?, self.begin_change().await?);
        let mut inode = self.disk.inode(ino).await?;
        inode.stat.mode &= !PERMISSIONS & if keeps_set_group { !0 } else { !SET_GROUP };
        inode.stat.mode |= acl.mode();
        self.put_attribute(&mut inode, ACCESS, acl.is_extended().then_some(value)).await?;
        inode.stat.changed = now;
        self.commit(&[&inode]).await
    }

    /// The inode's mode has changed in the open transaction.
    pub(super) async fn follow_mode(&mut self, inode: &mut Inode) -> Result<()> {
        let Some(mut acl) = self.acl(inode, ACCESS).await? else { return Ok(()) };
        acl.set_mode(inode.stat.mode);
        self.put_attribute(inode, ACCESS, Some(&acl.encode())).await
    }

    /// Narrows a new inode's mode, by its directory's default list or else by the mask.
    pub(super) async fn inherit(&mut self, dir: &Inode, inode: &mut Inode, umask: u16) -> Result<()> {
        if inode.stat.kind == Kind::Symlink {
            return Ok(());
        }
        let Some(mut acl) = self.acl(dir, DEFAULT).await? else {
            inode.stat.mode &= !(umask & PERMISSIONS);
            return Ok(());
        };
        if inode.is_dir() {
            self.put_attribute(inode, DEFAULT, Some(&acl.encode())).await?;
        }
        inode.stat.mode &= acl.mode() | !PERMISSIONS;
        acl.set_mode(inode.stat.mode);
        self.put_attribute(inode, ACCESS, acl.is_extended().then(|| acl.encode()).as_deref()).await
    }
}
