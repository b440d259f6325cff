//! What the server has logged on this thread, which is to say in this test.

use std::cell::RefCell;
use std::io;

thread_local!(static TEXT: RefCell<String> = const { RefCell::new(String::new()) });

struct Writer;

impl io::Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.with_borrow_mut(|text| text.push_str(&String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The subscriber is global, since `tracing` decides for all threads at once whether a line is wanted.
pub fn start() {
    static SUBSCRIBER: std::sync::Once = std::sync::Once::new();
    SUBSCRIBER.call_once(|| tracing_subscriber::fmt().with_writer(|| Writer).init());
    TEXT.take();
}

pub async fn until_logged(words: &str) {
    crate::until(|| TEXT.with_borrow(|text| text.contains(words))).await;
}
