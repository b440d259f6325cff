//! A pool that serves TLS on loopback.

use super::{Pool, Topology, eventually};

impl Pool {
    /// Serves its Unix socket, and a free port with the certificates in `pki`, for `localhost` and `127.0.0.1`.
    pub fn started_with_tls(topology: &Topology) -> Self {
        let mut pool = Self::new(topology);
        pool.run(&["tls", "init", "pki", "--host", "localhost", "--host", "127.0.0.1"]);
        pool.listen_on_tcp("tls = \"pki\"");
        pool.up();
        pool
    }

    /// Adds a free port and one more line to `[nbd]`.
    pub fn listen_on_tcp(&self, line: &str) {
        let (path, listen) = (self.path("cluster.toml"), format!("[\"unix:nbd.sock\", \"127.0.0.1:0\"]\n{line}"));
        std::fs::write(&path, std::fs::read_to_string(&path).unwrap().replace("\"unix:nbd.sock\"", &listen)).unwrap();
    }

    /// The port in the TLS address that `up` has printed.
    pub fn tls_port(&self) -> u16 {
        assert!(eventually(|| self.log().contains("Serving.")));
        let log = self.log();
        let (_, authority) = log.split_once("nbds://").unwrap();
        authority.split([':', '/']).nth(1).unwrap().parse().unwrap()
    }

    /// `folder` is as the client will see it.
    pub fn tls_uri(&self, export: &str, folder: &str) -> String {
        format!("nbds://localhost:{}/{export}?tls-certificates={folder}", self.tls_port())
    }

    pub fn wait_for_log(&self, words: &str) {
        assert!(eventually(|| self.log().contains(words)), "`{words}` was never logged");
    }
}
