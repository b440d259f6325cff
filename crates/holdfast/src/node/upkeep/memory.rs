//! What upkeep remembers across a restart, in a file beside the topology. It works without that file too.

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use holdfast_cluster::Timestamp;
use holdfast_text::TextFile;
use serde::{Deserialize, Serialize};

use super::conditions::Condition;
use super::hooks::OwedAfter;
use crate::home::Home;
use crate::node::worker::Worker;

const WRITE_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Facts {
    /// What the user has been told of, and has not heard the end of.
    pub told: Vec<Condition>,
    /// When the user was last told that the pool cannot be opened.
    pub refusal_told: Option<Timestamp>,
    /// The schedules whose `before` has been started, and whose `after` has not succeeded since.
    pub owing_after: BTreeMap<String, OwedAfter>,
}

pub struct Memory {
    home: Home,
    worker: Worker,
    facts: RefCell<Facts>,
}

impl Memory {
    pub fn load(home: &Home, worker: Worker) -> Self {
        let facts = TextFile::read(&home.upkeep()).ok().and_then(|file| serde_json::from_str(&file.text).ok());
        Self { home: home.clone(), worker, facts: RefCell::new(facts.unwrap_or_default()) }
    }

    pub fn facts(&self) -> Ref<'_, Facts> {
        self.facts.borrow()
    }

    pub async fn change(&self, change: impl FnOnce(&mut Facts)) {
        let (home, mut facts) = (self.home.clone(), self.facts().clone());
        change(&mut facts);
        if self.facts.replace(facts.clone()) == facts || self.worker.is_stuck(WRITE_PATIENCE) {
            return;
        }
        let written = self.worker.submit(move || {
            let text = serde_json::to_vec(&facts).expect("JSON can hold the facts");
            if let Err(error) = home.replace(&home.upkeep(), &text) {
                tracing::warn!("cannot write {}: {error}", home.upkeep().display());
            }
        });
        let _ = tokio::time::timeout(WRITE_PATIENCE, written).await;
    }
}
