//! The admin socket's bytes: a preamble from the host, then frames of a little-endian `u32` length and a postcard body.

use std::io::{self, Read};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::MAX_DATA_BYTES;

const VERSION: u32 = 5;
pub const MAX_REQUEST_BYTES: usize = MAX_DATA_BYTES + (1 << 20);
/// Room for the lists of a pool that is at every limit.
pub const MAX_REPLY_BYTES: usize = 64 << 20;
pub const PREAMBLE_BYTES: usize = 64;

/// Names the protocol and the release in a form that every release can read: text, padded with spaces.
pub fn preamble() -> String {
    format!("{:PREAMBLE_BYTES$}", format!("holdfast {} (admin protocol {VERSION})", env!("CARGO_PKG_VERSION")))
}

pub fn encode(message: &impl Serialize, limit: usize) -> io::Result<Vec<u8>> {
    // A frame with a key fits in this, so growing leaves no copy of it behind.
    let mut frame = Vec::with_capacity(256);
    frame.extend([0; 4]);
    frame = postcard::to_extend(message, frame).map_err(invalid)?;
    let header = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX).to_le_bytes();
    body_length(header, limit)?;
    frame[..4].copy_from_slice(&header);
    Ok(frame)
}

pub fn body_length(header: [u8; 4], limit: usize) -> io::Result<usize> {
    match u32::from_le_bytes(header) as usize {
        length if length > limit => Err(invalid(format!("{length} bytes are past the limit of {limit}"))),
        length => Ok(length),
    }
}

pub fn decode<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    match postcard::take_from_bytes(body).map_err(invalid)? {
        (message, []) => Ok(message),
        _ => Err(invalid("it has bytes left over")),
    }
}

/// Allocates for the bytes that arrive, not for those announced.
pub fn read<T: DeserializeOwned>(stream: &mut impl Read, limit: usize) -> io::Result<T> {
    let mut header = [0; 4];
    stream.read_exact(&mut header)?;
    let length = body_length(header, limit)?;
    let mut body = Vec::new();
    if stream.take(length as u64).read_to_end(&mut body)? < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    decode(&body)
}

fn invalid(why: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("bad admin message: {why}"))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use holdfast_cluster::{Change, Edit, Error, Status};
    use holdfast_device::sim::{Fault, FaultKind};
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::admin::{FsRequest, Injection, Reply, Request};
    use crate::failure::Result;

    /// Damages sample frames at random, and checks that whatever still decodes is no larger than its frame.
    fn fuzz<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(samples: &[T]) {
        let frames: Vec<_> = samples.iter().map(|sample| encode(sample, MAX_REQUEST_BYTES).unwrap()).collect();
        for (sample, frame) in samples.iter().zip(&frames) {
            assert_eq!(&read::<T>(&mut &frame[..], MAX_REQUEST_BYTES).unwrap(), sample);
        }
        let rounds = std::env::var("HOLDFAST_FUZZ_ROUNDS").map_or(50_000, |rounds| rounds.parse().unwrap());
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let (mut accepted, mut refused) = (0, 0);
        for _ in 0..rounds {
            let mut frame = frames[rng.random_range(0..frames.len())].clone();
            for _ in 0..rng.random_range(1..4) {
                let at = rng.random_range(4..=frame.len());
                match rng.random_range(0..4) {
                    0 => frame.truncate(at),
                    1 => drop(frame.splice(at..at, vec![0xFF; rng.random_range(1..10)])),
                    2 => frame.insert(at, rng.random()),
                    _ => frame[at - 1] = rng.random_range(0..20),
                }
            }
            if rng.random_ratio(9, 10) {
                let length = (frame.len() as u32 - 4).to_le_bytes();
                frame[..4].copy_from_slice(&length);
            }
            match read::<T>(&mut &frame[..], MAX_REQUEST_BYTES) {
                Ok(message) => {
                    assert!(encode(&message, frame.len()).is_ok());
                    accepted += 1;
                }
                Err(_) => refused += 1,
            }
        }
        assert!(accepted > 0 && refused > 0);
    }

    #[test]
    fn damaged_requests_never_panic() {
        let data = Bytes::from_static(b"some data");
        fuzz(&[
            Request::Status,
            Request::Change(Change::CreateVolume { name: "vm".into(), size: 1 << 40, thin: true }),
            Request::Batch(vec![Edit::Write { offset: 9, data: data.clone() }, Edit::Zero { offset: 1, length: 2 }]),
            Request::Write { offset: 4096, data },
            Request::Inject(Injection::Fault { disk: "a".into(), fault: Fault::new(FaultKind::Slow) }),
            Request::Fs(FsRequest::Mount { name: "vm".into(), dir: "/mnt".into(), allow_other: false }),
        ]);
    }

    #[test]
    fn damaged_replies_never_panic() {
        let mut status = Status::default();
        status.disks.push(Default::default());
        status.volumes.push(Default::default());
        fuzz::<Result<Reply>>(&[
            Ok(Reply::Status(status.into())),
            Ok(Reply::Stats(Box::default())),
            Ok(Reply::Data(vec![Bytes::from_static(b"one"), Bytes::from_static(b"two")])),
            Ok(Reply::FsReport(Default::default())),
            Err(Error::InUse { name: "vm".into(), clients: vec!["nbd".into()] }.into()),
        ]);
    }

    #[test]
    fn an_oversized_frame_is_refused_by_its_header() {
        let error = read::<Request>(&mut &[0xFF; 4][..], MAX_REQUEST_BYTES).unwrap_err();
        assert!(error.to_string().contains("past the limit"));
        assert_eq!(preamble().len(), PREAMBLE_BYTES);
    }
}
