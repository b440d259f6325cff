//! Where to look for each member: where it was last found, or else a guess.
//!
//! Paths change when disks are renumbered or swapped. A guess stays as it is until a member turns up somewhere new,
//! and then that member and the one that was expected there trade places. So no path is ever given out twice.

use std::collections::BTreeMap;

use holdfast_format::{Member, MemberId};

/// A place that is being watched, and the name that the topology gives it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub path: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Locations {
    paths: BTreeMap<MemberId, String>,
    /// Where members were expected that left while missing. Another missing member may turn up there.
    vacant: Vec<String>,
}

impl Locations {
    /// Empty if there is nowhere to look.
    pub fn of(&self, member: MemberId) -> &str {
        self.paths.get(&member).map_or("", String::as_str)
    }

    /// A new member has joined at `path`, which may be where the disk that it replaces was.
    pub fn joined(&mut self, member: MemberId, path: &str) {
        self.paths.insert(member, path.to_owned());
    }

    /// A member's label has been read at `path`.
    pub fn found(&mut self, member: MemberId, path: &str) {
        let former = self.paths.insert(member, path.to_owned());
        if former.as_deref() == Some(path) {
            return;
        }
        let displaced = self.paths.extract_if(.., |&other, there| other != member && there == path);
        let displaced: Vec<MemberId> = displaced.map(|(other, _)| other).collect();
        self.vacant.retain(|vacant| vacant != path);
        match (displaced.first(), former) {
            (Some(&other), Some(former)) => _ = self.paths.insert(other, former),
            (None, Some(former)) => self.vacant.push(former),
            (_, None) => {}
        }
    }

    /// Forgets whoever is not among `members`.
    pub fn keep_only(&mut self, members: &[Member]) {
        self.paths.retain(|id, _| members.iter().any(|member| member.id == *id));
    }

    /// Gives each member that has no path one of those that no other has: where it joined, or the one listed under
    /// its name, or one that another member has moved away from, or any.
    pub fn guess(&mut self, members: &[Member], mut listed: Vec<Listed>) {
        listed.retain(|place| self.paths.values().all(|path| *path != place.path));
        type Rule = fn(&Listed, &Member, &[Member]) -> bool;
        let rules: [Rule; 4] = [
            |place, member, _| member.location.as_ref() == Some(&place.path),
            |place, member, _| place.name == member.name,
            |place, _, members| members.iter().any(|other| other.name == place.name),
            |_, _, _| true,
        ];
        for fits in rules {
            for member in members {
                if !self.paths.contains_key(&member.id)
                    && let Some(index) = listed.iter().position(|place| fits(place, member, members))
                {
                    self.paths.insert(member.id, listed.remove(index).path);
                }
            }
        }
    }

    /// A member has left the pool. Yields its path if that is known to hold no other member.
    pub fn left(&mut self, member: MemberId, was_online: bool) -> Option<String> {
        let path = self.paths.remove(&member).filter(|path| self.paths.values().all(|other| other != path))?;
        if was_online {
            return Some(path);
        }
        self.vacant.push(path);
        None
    }

    /// Every member is online, so yields the paths that were watched in case one turned up there.
    pub fn take_vacant(&mut self) -> Vec<String> {
        let mut vacant = std::mem::take(&mut self.vacant);
        vacant.retain(|path| self.paths.values().all(|other| other != path));
        vacant
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use holdfast_format::{Label, PoolId, Role};
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::members::new_record;

    fn records(names: &[&str]) -> Vec<Member> {
        let record = |(name, id): (&&str, u32)| {
            let label =
                Label { pool: PoolId(1), member: MemberId(id), size_blocks: 2048, slab_blocks: 16, log_blocks: 16 };
            new_record(name, label, Role::Data)
        };
        names.iter().zip(0..).map(record).collect()
    }

    fn listed(paths: &[&str]) -> Vec<Listed> {
        paths.iter().map(|&path| Listed { name: path.to_owned(), path: path.to_owned() }).collect()
    }

    #[test]
    fn a_guess_does_not_move_to_a_disk_that_is_being_offered() {
        let (members, mut locations) = (records(&["a", "b", "c"]), Locations::default());
        locations.found(members[0].id, "c");
        locations.guess(&members, listed(&["a", "b", "c"]));
        let before = locations.clone();
        locations.guess(&members, listed(&["new", "a", "b", "c"]));
        assert_eq!((locations.of(members[1].id), locations.of(members[2].id)), ("b", "a"));
        assert_eq!(locations, before);
    }

    #[test]
    fn a_member_whose_path_is_taken_is_expected_where_the_taker_was() {
        let (members, mut locations) = (records(&["b", "c"]), Locations::default());
        locations.found(members[1].id, "b");
        locations.guess(&members, listed(&["former", "b", "c"]));
        assert_eq!(locations.of(members[0].id), "c");
    }

    #[test]
    fn members_that_turn_up_anywhere_never_share_a_path() {
        let (paths, mut rng) = (["a", "b", "c", "d", "e"], rand_chacha::ChaCha8Rng::seed_from_u64(1));
        let (members, mut locations) = (records(&paths[..4]), Locations::default());
        locations.guess(&members, listed(&paths));
        for _ in 0..1000 {
            let (member, path) = (members[rng.random_range(0..4)].id, paths[rng.random_range(0..5)]);
            locations.found(member, path);
            let distinct: BTreeSet<&str> = members.iter().map(|member| locations.of(member.id)).collect();
            assert!(locations.of(member) == path && distinct.len() == 4 && !distinct.contains(""), "{locations:?}");
        }
    }
}
