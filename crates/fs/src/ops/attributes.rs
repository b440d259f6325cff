//! Extended attributes.

use super::FileSystem;
use crate::error::intact;
use crate::layout::acl::{ACCESS, Acl, DEFAULT};
use crate::layout::inode::Inode;
use crate::layout::record::{ATTRIBUTES, Key, PIECES, attribute_keys, decode_attribute, encode_attribute};
use crate::{Error, Expect, Ino, MAX_ATTRIBUTE_BYTES, MAX_NAME_BYTES, Result};

impl FileSystem {
    pub async fn attribute(&mut self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.disk.begin().await?;
        let inode = self.disk.inode(ino).await?;
        self.attribute_of(&inode, name).await?.ok_or(Error::NoAttribute)
    }

    pub(super) async fn attribute_of(&mut self, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let Ok(key) = self.find_attribute(inode, name).await? else { return Ok(None) };
        let whole = self.disk.pieces(inode, key).await?;
        let (_, length, value) = decode_attribute(&whole, inode.ino())?;
        intact!(value.len() == length, "an attribute of {} has the wrong length", inode.ino());
        Ok(Some(value.to_vec()))
    }

    /// The names of an inode's attributes.
    pub async fn attributes(&mut self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.disk.begin().await?;
        let inode = self.disk.inode(ino).await?;
        Ok(self.attributes_within(&inode, ATTRIBUTES).await?.into_iter().map(|(_, name)| name).collect())
    }

    pub async fn set_attribute(&mut self, ino: Ino, name: &[u8], value: &[u8], expect: Expect) -> Result<()> {
        if name.is_empty() || name.contains(&0) {
            return Err(Error::Invalid("an attribute's name cannot be empty or hold a NUL"));
        } else if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        } else if name == ACCESS {
            return self.set_access_acl(ino, value, true).await;
        } else if name == DEFAULT {
            Acl::decode(value)?;
        }
        let now = self.begin_change().await?;
        let mut inode = self.disk.inode(ino).await?;
        match (self.find_attribute(&inode, name).await?, expect) {
            (Ok(_), Expect::Absent) => return Err(Error::Exists),
            (Err(_), Expect::Present) => return Err(Error::NoAttribute),
            _ => self.put_attribute(&mut inode, name, Some(value)).await?,
        }
        inode.stat.changed = now;
        self.commit(&[&inode]).await
    }

    /// Sets an attribute in the open transaction, or with `None` sees that it is absent.
    pub(super) async fn put_attribute(&mut self, inode: &mut Inode, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        if value.is_some_and(|value| value.len() > MAX_ATTRIBUTE_BYTES) {
            return Err(Error::AttributeTooLarge);
        }
        let found = self.find_attribute(inode, name).await?;
        if let Ok(key) = found {
            self.disk.remove_pieces(inode, key).await?;
        }
        let Some(value) = value else { return Ok(()) };
        let key = found.or_else(|free| free.ok_or(Error::Full))?;
        self.disk.put_pieces(inode, key, &encode_attribute(name, value)).await
    }

    pub async fn remove_attribute(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        let now = self.begin_change().await?;
        self.disk.set_deleting();
        let mut inode = self.disk.inode(ino).await?;
        match self.find_attribute(&inode, name).await? {
            Ok(key) => self.disk.remove_pieces(&mut inode, key).await?,
            Err(_) if name == ACCESS || name == DEFAULT => return Ok(()),
            Err(_) => return Err(Error::NoAttribute),
        }
        inode.stat.changed = now;
        self.commit(&[&inode]).await
    }

    /// The first key of the attribute with this name, or else one that it could take.
    async fn find_attribute(&mut self, inode: &Inode, name: &[u8]) -> Result<Result<Key, Option<Key>>> {
        let keys = attribute_keys(name, self.disk.superblock.seed);
        let mut free = keys.start;
        for (key, other) in self.attributes_within(inode, keys.clone()).await? {
            if other == name {
                return Ok(Ok(key));
            }
            if key == free {
                free = free.plus(PIECES);
            }
        }
        Ok(Err(keys.contains(&free).then_some(free)))
    }

    async fn attributes_within(
        &mut self,
        inode: &Inode,
        mut keys: std::ops::Range<Key>,
    ) -> Result<Vec<(Key, Vec<u8>)>> {
        let mut found = Vec::new();
        while let Some((key, first_piece)) = self.disk.first(inode, keys.clone()).await? {
            intact!(key.0.is_multiple_of(PIECES), "{} lacks the start of an attribute", inode.ino());
            found.push((key, decode_attribute(&first_piece, inode.ino())?.0.to_vec()));
            keys.start = key.plus(PIECES);
        }
        Ok(found)
    }
}
