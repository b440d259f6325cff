//! Real disks: files, and exports of a small NBD server.

mod exports;
mod files;

use bytes::Bytes;
use holdfast_device::{Device, DeviceError, Op};

const MIB: usize = 1 << 20;

async fn write(device: &dyn Device, offset: usize, durable: bool) -> Result<Bytes, DeviceError> {
    device
        .submit(Op::Write { offset: offset as u64, buffers: vec![vec![7; 4096].into()], durable, uncached: false })
        .await
}

/// Writes more buffers than one system call takes, and reads them back.
async fn round_trip(device: &dyn Device, durable: bool) {
    let buffers: Vec<Bytes> = (0..1536).map(|index| vec![index as u8; index % 3 * 2048].into()).collect();
    let expected = buffers.concat();
    device.submit(Op::Write { offset: 4096, buffers, durable, uncached: false }).await.unwrap();
    device.submit(Op::Flush).await.unwrap();
    assert!(
        device.submit(Op::Read { offset: 4096, length: expected.len(), uncached: false }).await.unwrap() == expected
    );
}
