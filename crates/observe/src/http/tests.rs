use std::io::{Read, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use super::*;

/// A server whose pool ages by a second at each reading, and the count of readings.
fn server() -> (Server, Arc<AtomicU64>) {
    let readings = Arc::new(AtomicU64::new(0));
    let counter = readings.clone();
    let source: Source = Box::new(move || {
        let seconds = 100 + counter.fetch_add(1, Ordering::SeqCst);
        Box::pin(async move { Ok(Sample::example(seconds)) })
    });
    (Server::with_source(([127, 0, 0, 1], 0).into(), false, source).unwrap(), readings)
}

fn exchange(server: &Server, request: &str) -> String {
    let mut stream = std::net::TcpStream::connect(server.address()).unwrap();
    let mut answer = String::new();
    // A refused request may be cut off by a reset before all of it is sent.
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_string(&mut answer);
    answer
}

fn ask(server: &Server, line: &str, host: &str) -> String {
    exchange(server, &format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n"))
}

fn code(answer: &str) -> &str {
    answer.split(' ').nth(1).unwrap_or("none")
}

#[test]
fn the_cluster_is_read_only_when_figures_are_asked_for() {
    let (server, readings) = server();
    assert!(ask(&server, "GET /", "localhost").contains("<!doctype html>"));
    assert_eq!(code(&ask(&server, "GET /../Cargo.toml", "localhost")), "404");
    assert_eq!(readings.load(Ordering::SeqCst), 0);
    assert!(ask(&server, "GET /metrics?x=1", "localhost").contains("holdfast_health{state=\"healthy\"} 1\n"));
    assert_eq!(readings.load(Ordering::SeqCst), 1);
}

#[test]
fn live_rates_cover_the_time_since_the_last_reading() {
    let (server, _) = server();
    assert!(ask(&server, "GET /live.json", "localhost").contains("\"interval_seconds\":100.0"));
    assert!(ask(&server, "GET /live.json", "localhost").contains("\"interval_seconds\":1.0"));
}

#[test]
fn only_get_and_head_are_served() {
    let (server, _) = server();
    let head = ask(&server, "HEAD /metrics", "localhost");
    assert!(code(&head) == "200" && head.ends_with("\r\n\r\n"), "{head}");
    for method in ["POST", "PUT", "DELETE", "OPTIONS"] {
        assert_eq!(code(&ask(&server, &format!("{method} /metrics"), "localhost")), "405");
    }
}

#[test]
fn a_foreign_host_name_is_refused_on_loopback() {
    let (server, _) = server();
    for host in ["localhost:8080", "LOCALHOST.", "127.0.0.1:1", "[::1]:80"] {
        assert_eq!(code(&ask(&server, "GET /live.json", host)), "200", "{host}");
    }
    for host in ["other.test", "localhost.other.test", "127.0.0.1.other.test:80", ""] {
        assert_eq!(code(&ask(&server, "GET /live.json", host)), "403", "{host}");
    }
}

#[test]
fn malformed_oversized_and_silent_clients_harm_no_other() {
    let (server, _) = server();
    let _silent = std::net::TcpStream::connect(server.address()).unwrap();
    assert_eq!(code(&exchange(&server, "\x01\x02\r\n\r\n")), "400");
    let long = format!("GET / HTTP/1.1\r\nHost: localhost\r\nFiller: {}\r\n\r\n", "x".repeat(8 * MAX_HEADER_BYTES));
    assert!(["431", "none"].contains(&code(&exchange(&server, &long))));
    assert_eq!(code(&ask(&server, "GET /", "localhost")), "200");
}

#[test]
fn a_stopped_cluster_is_an_error_and_not_an_empty_pool() {
    let source: Source = Box::new(|| Box::pin(async { Err(holdfast_cluster::Error::Stopped) }));
    let server = Server::with_source(([127, 0, 0, 1], 0).into(), false, source).unwrap();
    assert_eq!(code(&ask(&server, "GET /metrics", "localhost")), "503");
}

#[test]
fn other_addresses_need_permission() {
    let everywhere = ([0, 0, 0, 0], 8080).into();
    assert!(check_address(everywhere, false).unwrap_err().to_string().contains("allow_remote"));
    assert!(!check_address(everywhere, true).unwrap());
    assert!(check_address("[::1]:8080".parse().unwrap(), false).unwrap());
}
