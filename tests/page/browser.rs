//! Headless Chromium, driven through its debugging pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use serde_json::{Value, json};

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    last_id: u64,
    session: Option<Value>,
    events: Vec<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    /// Starts `$CHROMIUM`, or else `chromium`, on a page.
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut command = Command::new("sh");
        // The browser reads commands from descriptor 3 and answers on 4.
        command.args(["-c", r#"exec "${CHROMIUM:-chromium}" "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"]);
        command.args(["--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-quic", "--no-first-run"]);
        command.args(["--disable-background-networking", "--disable-component-update", "--disable-sync"]);
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        command.arg(format!("--user-data-dir={}", profile.path().display())).env("TMPDIR", profile.path());
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut child = command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, answers, last_id: 0, session: None, events: Vec::new(), _profile: profile };

        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}));
        browser.session = Some(attached["sessionId"].take());
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}))["result"]["value"].take()
    }

    /// How many elements match a selector.
    pub fn count(&mut self, selector: &str) -> u64 {
        self.evaluate(&format!("document.querySelectorAll({}).length", json!(selector))).as_u64().unwrap()
    }

    /// Waits until a visible element that matches the selector holds the text.
    pub fn expect(&mut self, selector: &str, text: &str) {
        let matches = format!("[...document.querySelectorAll({})]", json!(selector));
        self.until(&format!("{matches}.some(it => it.checkVisibility() && it.textContent.includes({}))", json!(text)));
    }

    pub fn until(&mut self, condition: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.evaluate(condition) != true {
            assert!(Instant::now() < deadline, "never {condition} in {}", self.evaluate("document.body.innerText"));
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Checks that the page has thrown nothing, broken no policy and asked for nothing outside `prefix`.
    pub fn assert_clean(&self, prefix: &str) {
        let of = |method: &'static str| self.events.iter().filter(move |event| event["method"] == method);
        let complaints: Vec<&Value> = of("Runtime.exceptionThrown").chain(of("Log.entryAdded")).collect();
        assert!(complaints.is_empty(), "{complaints:#?}");
        let urls: Vec<&Value> =
            of("Network.requestWillBeSent").map(|event| &event["params"]["request"]["url"]).collect();
        assert!(!urls.is_empty() && urls.iter().all(|url| url.as_str().unwrap().starts_with(prefix)), "{urls:?}");
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        let gone = "chromium did not start, or ended: install it, or name it in CHROMIUM";
        self.child.stdin.as_mut().unwrap().write_all(format!("{request}\0").as_bytes()).expect(gone);
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            let mut message: Value = serde_json::from_slice(bytes.strip_suffix(&[0]).expect(gone)).unwrap();
            if message["id"] == self.last_id {
                return message["result"].take();
            }
            self.events.push(message);
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}
