//! What each request is answered with.

use std::cell::RefCell;
use std::net::IpAddr;
use std::pin::Pin;
use std::time::Duration;

use holdfast_cluster::{Stats, Status};
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, Response, StatusCode};

use crate::metrics;
use crate::report::Report;
use crate::sample::Sample;

pub(super) type Source = Box<dyn Fn() -> Pin<Box<dyn Future<Output = holdfast_cluster::Result<Sample>>>> + Send>;

const SAMPLE_TIMEOUT: Duration = Duration::from_secs(5);
/// The page's rates cover at least this long, however many viewers ask.
const MIN_INTERVAL_MS: u64 = 500;

const PLAIN: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("../page/page.css")),
    ("/page.js", SCRIPT, include_str!("../page/page.js")),
    ("/graph.js", SCRIPT, include_str!("../page/graph.js")),
    ("/format.js", SCRIPT, include_str!("../page/format.js")),
    ("/icon.svg", "image/svg+xml", include_str!("../page/icon.svg")),
];
/// With trusted types required, the browser itself refuses to parse any of the page's strings as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) struct Site {
    source: Source,
    loopback: bool,
    /// Two earlier readings, the older first.
    baselines: RefCell<[Option<Stats>; 2]>,
}

#[derive(serde::Serialize)]
struct Live<'a> {
    status: &'a Status,
    stats: Report,
}

impl Site {
    pub fn new(source: Source, loopback: bool) -> Self {
        Self { source, loopback, baselines: RefCell::default() }
    }

    pub async fn answer(&self, request: &Parts) -> Response<String> {
        if self.loopback && !request.headers.get_all(header::HOST).iter().all(names_this_machine) {
            return refusal(StatusCode::FORBIDDEN, "ask for this page as localhost or by its IP address");
        }
        if request.method != Method::GET && request.method != Method::HEAD {
            let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, "this page is read-only");
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match request.uri.path() {
            "/metrics" => self.sampled("text/plain; version=0.0.4; charset=utf-8", metrics::render).await,
            "/live.json" => self.sampled("application/json", |sample| self.live(sample)).await,
            path => match FILES.iter().find(|(name, ..)| *name == path) {
                Some((_, kind, text)) => reply(kind, (*text).to_owned()),
                None => refusal(StatusCode::NOT_FOUND, "there is no such page; try / or /metrics"),
            },
        }
    }

    async fn sampled(&self, kind: &'static str, render: impl FnOnce(&Sample) -> String) -> Response<String> {
        match tokio::time::timeout(SAMPLE_TIMEOUT, (self.source)()).await {
            Ok(Ok(sample)) => reply(kind, render(&sample)),
            Ok(Err(error)) => refusal(StatusCode::SERVICE_UNAVAILABLE, &error.to_string()),
            Err(_) => refusal(StatusCode::SERVICE_UNAVAILABLE, "the cluster did not answer in time"),
        }
    }

    fn live(&self, sample: &Sample) -> String {
        let [older, newer] = &mut *self.baselines.borrow_mut();
        if newer.as_ref().is_none_or(|newer| sample.stats.uptime_ms >= newer.uptime_ms + MIN_INTERVAL_MS) {
            *older = newer.replace(sample.stats.clone());
        }
        let live = Live { status: &sample.status, stats: Report::new(sample, older.as_ref()) };
        serde_json::to_string(&live).expect("these types have no map keys, so they always serialise")
    }
}

/// Another site can point its own DNS name at 127.0.0.1 and have a browser read this page. It cannot make the
/// browser send `localhost` or a bare address as the host of its own origin.
fn names_this_machine(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.trim_end_matches('.').eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}

fn reply(kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn refusal(status: StatusCode, why: &str) -> Response<String> {
    let mut response = reply(PLAIN, format!("{why}\n"));
    *response.status_mut() = status;
    response
}
