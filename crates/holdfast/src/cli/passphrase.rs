//! Asks for a passphrase: unseen on a terminal, and otherwise as a line of standard input.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;

use holdfast_crypto::{Secret, SecretKind};
use zeroize::Zeroizing;

use crate::failure::{Context, Failure, Result};
use crate::secrets;

const MOST_BYTES: usize = 1024;

pub fn ask(prompt: &str) -> Result<Secret> {
    read(prompt).map(|bytes| Secret::new(SecretKind::Passphrase, bytes))
}

/// On a terminal it asks twice.
pub fn ask_new(volume: &str) -> Result<Secret> {
    let bytes = read(&format!("New passphrase for {volume}: "))?;
    if io::stdin().is_terminal() && read("Again: ")? != bytes {
        return Err(Failure::Other("the passphrases differ, so nothing was changed".to_owned()));
    }
    Ok(Secret::new(SecretKind::Passphrase, bytes))
}

fn read(prompt: &str) -> Result<Zeroizing<Vec<u8>>> {
    secrets::hide_memory()?;
    let read = if io::stdin().is_terminal() { read_unseen(prompt) } else { read_line() };
    let bytes = read.context("cannot read a passphrase")?;
    match bytes.len() {
        0 => Err(Failure::Usage("no passphrase was given; type one, pipe in a line, or use a key file".to_owned())),
        1..=MOST_BYTES if can_be_typed(&bytes) => Ok(bytes),
        1..=MOST_BYTES => {
            Err(Failure::Usage("a passphrase is UTF-8, with no tab or other control character".to_owned()))
        }
        _ => Err(Failure::Usage(format!("a passphrase has at most {MOST_BYTES} bytes; use a key file for more"))),
    }
}

/// Anything else would come out differently from a terminal and from a pipe.
fn can_be_typed(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok_and(|text| !text.contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER))
}

fn read_unseen(prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    // A process without a controlling terminal cannot open the first, and one that has changed its user not the second.
    let terminal = if File::open("/dev/tty").is_ok() { "/dev/tty" } else { "/dev/stdin" };
    let config = rpassword::ConfigBuilder::new().input_file_path(terminal).output_writer(io::stderr()).build();
    rpassword::prompt_password_with_config(prompt, config).map(|text| text.into_bytes().into())
}

/// Reads byte by byte, so that no buffer keeps a copy and the next line stays where it is.
fn read_line() -> io::Result<Zeroizing<Vec<u8>>> {
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (mut line, mut byte) = (Zeroizing::new(Vec::with_capacity(MOST_BYTES + 2)), [0]);
    while line.len() < line.capacity() && input.read(&mut byte)? == 1 && byte != *b"\n" {
        line.push(byte[0]);
    }
    line.pop_if(|last| *last == b'\r');
    Ok(line)
}
