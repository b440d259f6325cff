//! A scenario fails when the pool does not do what it says.

use std::path::Path;

use holdfast_chaos::{Promise, RunOptions, Scenario, run};

fn fails(body: &str, promise: Promise, words: &str) {
    let text = format!("pool = {{ layout = 'mirror', disks = ['2M', '2M'], io_timeout = '200ms' }}\n{body}");
    let text = format!("volume = [{{ name = 'vm', size = '128K' }}]\nworkload = {{ duration = '100ms' }}\n{text}");
    let scenario = Scenario::parse(&text, Path::new("my test.toml")).unwrap();
    let report = run(&scenario, &RunOptions { seed: Some(7), real: false });
    let failure = report.failure.as_ref().unwrap_or_else(|| panic!("{report}"));
    assert!(!report.passed && failure.promise == promise && failure.message.contains(words), "{report}");
    assert!(report.to_string().ends_with("holdfast chaos run 'my test.toml' --seed 7"), "{report}");
}

#[test]
fn unmet_expectations_fail() {
    let cases = [
        ("step = [{ do = 'read-error', target = 'a', range = ['1G', '2G'] }]", "never struck"),
        ("step = [{ do = 'die', target = 'a' }]\nexpect = { recover_within = '1s' }", "the pool is degraded"),
        ("step = [{ do = 'remove', target = 'a' }]", "was refused"),
        ("step = [{ do = 'snapshot', volume = 'vm@s', refused = true }]", "was accepted"),
        ("expect = { loss = true }", "nothing was lost"),
        ("expect = { at_least = { repairs = 1 } }", "`repairs` is 0"),
        ("expect = { at_most = { requests = 1 } }", "at most 1"),
    ];
    for (body, words) in cases {
        fails(body, Promise::Expectation, words);
    }
}

#[test]
fn a_loss_that_is_not_stated_fails() {
    let damage = "{ do = 'damage', region = 'data', target =";
    let body = format!("step = [{{ do = 'settle' }}, {damage} 'a' }}, {damage} 'b' }}, {{ do = 'restart' }}]");
    fails(&body, Promise::NoLoss, "");
}
