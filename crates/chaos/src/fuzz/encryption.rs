//! Encrypts the volumes of a drawn scenario, and mixes locks and changes of key slots into its timeline.

use rand_chacha::ChaCha8Rng;

use super::draw::Draft;
use crate::Scenario;
use crate::checker::BLOCK;
use crate::scenario::{Amount, Side, Step};

fn round_up(size: &mut Amount) {
    if let Amount::Bytes(bytes) = size {
        *bytes = bytes.next_multiple_of(BLOCK);
    }
}

pub fn encrypt(scenario: &mut Scenario, rng: ChaCha8Rng) {
    let mut draft = Draft::new(rng);
    let (has_plain, is_every_op) = (draft.one_in(4), scenario.steps.iter().any(|step| step.every_op.is_some()));
    for (index, volume) in scenario.volumes.iter_mut().enumerate() {
        volume.encrypted = index == 0 || !has_plain;
        round_up(&mut volume.size);
    }
    // The first volume under each name that it gets, and whatever else may be encrypted.
    let mut names = vec![scenario.volumes[0].name.clone()];
    for mut step in std::mem::take(&mut scenario.steps) {
        let is_of_volume = step.volume.as_ref().is_some_and(|name| !name.contains('@'));
        match &*step.verb {
            "create" => step.encrypted = (!has_plain || draft.one_in(2)).then_some(true),
            "rename" if is_of_volume => names.extend(step.name.clone()),
            "clone" => names.extend(step.name.clone()),
            _ => {}
        }
        if let ("create" | "resize", Some(size)) = (&*step.verb, &mut step.size) {
            round_up(size);
        }
        names.extend(step.volume.clone().filter(|_| step.encrypted.is_some()));
        let is_near = step.side() == Side::Pool;
        let lies_in_wait = step.after_ops.is_some() || step.in_commit.is_some() || step.after_messages.is_some();
        let cuts_everywhere = step.every_op.is_some();
        draft.steps.push(step);
        if is_near && if is_every_op { cuts_everywhere } else { draft.one_in(if lies_in_wait { 3 } else { 4 }) } {
            let volume = draft.any(&names);
            draft.key_operations(&volume, !lies_in_wait && !is_every_op);
        }
    }
    scenario.steps = draft.steps;
}

impl Draft {
    fn key_operations(&mut self, volume: &str, may_ambush: bool) {
        let verbs: &[&str] = match self.within(0..=7) {
            0..3 => &["lock"],
            3 => &["lock", "unlock"],
            4 => &["add-key"],
            5 => &["remove-key"],
            _ => &["add-key", "remove-key"],
        };
        for verb in verbs {
            if may_ambush && verb.ends_with("-key") {
                self.perhaps_ambush();
            }
            self.push_operation(Step { volume: Some(volume.to_owned()), ..Step::new(verb) });
        }
    }
}
