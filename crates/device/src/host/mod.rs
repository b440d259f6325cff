//! Files, block devices and NBD exports.
#![allow(unused, clippy::all)]
use crate::*;
use std::rc::Rc;

/// Opens the disks of this machine. Relative paths start at `base_dir`.
#[derive(Debug, Clone)]
pub struct HostProvider {}
impl HostProvider {
    pub fn new(base_dir: impl Into<std::path::PathBuf>) -> Self {
        Self {}
    }
}
impl Provider for HostProvider {
    fn open(
        &self,
        location: &str,
        mode: Mode,
    ) -> futures_util::future::LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        todo!()
    }
    fn discard(&self, location: &str) {
        todo!()
    }
}
