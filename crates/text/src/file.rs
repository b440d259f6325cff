//! Text files in the encodings that editors save.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The longest topology or scenario file.
pub const MAX_FILE_BYTES: usize = 1 << 20;

/// Why a file could not be read as text. The caller names the file.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("the file is longer than the limit of 1 MiB")]
    TooLong,
    #[error("line {line}: {found}; save the file as UTF-8")]
    Encoding { line: usize, found: String },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Encoding {
    Utf8,
    Utf16 { big_endian: bool },
}

/// A decoded file that remembers how it was saved.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TextFile {
    /// The contents, with `\n` line ends and no byte-order mark.
    pub text: String,
    encoding: Encoding,
    marked: bool,
    line_end: &'static str,
}

impl TextFile {
    /// Reads at most [`MAX_FILE_BYTES`], so an endless file is refused at once.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Self::decode(&bytes)
    }

    /// Accepts UTF-8 and UTF-16, with or without a byte-order mark, and any line ends. A code page is never guessed.
    pub fn decode(bytes: &[u8]) -> Result<Self, FileError> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(FileError::TooLong);
        }
        let decoded;
        let (encoding, text) = match bytes {
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err(bad("", "the text is UTF-32".to_owned())),
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [1..=0x7F, 0, ..] | [0, 1..=0x7F, ..] => {
                let big_endian = matches!(bytes[0], 0xFE | 0);
                decoded = utf16(bytes, big_endian)?;
                (Encoding::Utf16 { big_endian }, decoded.as_str())
            }
            _ => (Encoding::Utf8, utf8(bytes)?),
        };
        if let Some(at) = text.find('\0') {
            return Err(bad(&text[..at], "there is a NUL byte, which text does not hold".to_owned()));
        }
        let line_end = ["\r\n", "\n", "\r"].into_iter().find(|end| text.contains(end)).unwrap_or("\n");
        let marked = text.starts_with('\u{FEFF}');
        let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self { text, encoding, marked, line_end })
    }

    /// Encodes new contents the way this file was saved.
    pub fn encode(&self, text: &str) -> Vec<u8> {
        let mark = if self.marked { "\u{FEFF}" } else { "" };
        let text = format!("{mark}{}", text.replace('\n', self.line_end));
        match self.encoding {
            Encoding::Utf8 => text.into_bytes(),
            Encoding::Utf16 { big_endian: true } => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Encoding::Utf16 { big_endian: false } => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        }
    }
}

/// The line, counted from 1, that holds a byte offset such as the start of a TOML span.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

fn bad(before: &str, found: String) -> FileError {
    FileError::Encoding { line: line_of(before, before.len()), found }
}

fn utf8(bytes: &[u8]) -> Result<&str, FileError> {
    str::from_utf8(bytes).map_err(|error| {
        let (good, rest) = bytes.split_at(error.valid_up_to());
        let found = format!("byte {:#04X} is not UTF-8 (a legacy code page, perhaps)", rest[0]);
        bad(&String::from_utf8_lossy(good), found)
    })
}

fn utf16(bytes: &[u8], big_endian: bool) -> Result<String, FileError> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let units = pairs.iter().map(|&pair| if big_endian { u16::from_be_bytes(pair) } else { u16::from_le_bytes(pair) });
    let mut text = String::new();
    for decoded in char::decode_utf16(units) {
        match decoded {
            Ok(c) => text.push(c),
            Err(error) => return Err(bad(&text, format!("{:#06X} is not valid UTF-16", error.unpaired_surrogate()))),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(bad(&text, "the UTF-16 text ends in half a character".to_owned())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "[pool]\npath = \"données 💾\"\n";

    #[test]
    fn every_saved_form_reads_alike_and_is_written_back_as_it_was() {
        for mark in ["", "\u{FEFF}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", CLEAN.replace('\n', end));
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.into_bytes(), little, big] {
                    let file = TextFile::decode(&bytes).unwrap();
                    assert_eq!(file.text, CLEAN);
                    assert_eq!(file.encode(CLEAN), bytes);
                }
            }
        }
    }

    #[test]
    fn bad_bytes_are_named_with_their_line() {
        let cases: [(&[u8], &str); 5] = [
            (b"a\nb\ncaf\xE9\n", "line 3: byte 0xE9"),
            (b"ab\nc\0", "line 2: there is a NUL"),
            (b"\xFF\xFEa\0\n\0\x00\xD8a\0", "line 2: 0xD800"),
            (b"\xFF\xFEa\0b", "half a character"),
            (b"\xFF\xFE\0\0a\0\0\0", "UTF-32"),
        ];
        for (bytes, expected) in cases {
            let message = TextFile::decode(bytes).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }

    #[test]
    fn the_length_is_limited() {
        assert!(TextFile::decode(&vec![b'#'; MAX_FILE_BYTES]).is_ok());
        assert!(matches!(TextFile::read(Path::new("/dev/zero")), Err(FileError::TooLong)));
    }
}
